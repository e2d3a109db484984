"""Carries a run out, and tells how it ended."""

import logging
import textwrap
from collections.abc import Iterator, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from threading import Thread
from typing import Any

import click

from lossyloop.cli.commands import watching
from lossyloop.cli.output import print_facts, print_json, progress_bar, results_text, write_report
from lossyloop.launch import Scenario, load_scenario
from lossyloop.launch.nodes.processes import Processes
from lossyloop.launch.nodes.standalone import actuators_named
from lossyloop.launch.record.crossings import crossing_text
from lossyloop.launch.record.folders import claim_run_folder
from lossyloop.launch.roles import layout_of
from lossyloop.launch.runner import execute, require_mode
from lossyloop.protocol.ring import NodeId
from lossyloop.reports.run_text import run_facts
from lossyloop.reports.wording import Facts

_EXIT_STATUS = {"completed": 0, "failed": 1, "interrupted": 130}
_LINE_WIDTH, _NARROWEST = 100, 40

log = logging.getLogger("lossyloop")


def external_nodes(scenario: Scenario, role: str | None, names: Sequence[str]) -> list[NodeId]:
    if names and role != "actuator":
        raise click.UsageError("--name needs --external actuator.")
    layout = layout_of(scenario)
    if names:
        return actuators_named(layout, list(dict.fromkeys(names)))
    return layout.of_role(role) if role else []


def timed_for_external(scenario: Scenario) -> Scenario:
    """The user's program may know no exact timing, so it gets that only where it is stated."""
    is_stated = any(sensor.channel.timing == "exact" for sensor in scenario.sensors)
    if is_stated or not (scenario.is_exact and scenario.timing_is_default):
        return scenario
    log.warning(
        "With --external, delays are rounded down to whole steps, which understates their cost.\n"
        '  If your program has the feature exact-timing, set actuator.timing = "exact".'
    )
    return load_scenario(scenario, {"actuator.timing": "ideal"})


def carry_out(
    scenario: Scenario,
    waiting: Processes,
    *,
    out: Path | None,
    overwrite: bool,
    watch: bool,
    no_report: bool,
    as_json: bool,
    **mode: Any,
) -> int:
    """`mode` holds --in-process, --realtime, --external and --transport."""
    require_mode(scenario, **mode)
    folder = claim_run_folder(out, scenario, overwrite=overwrite)
    if not (no_report or mode["realtime"] or mode["in_process"]):
        # matplotlib is slow to load, and this process has nothing else to do while nodes run.
        Thread(target=import_module, args=["lossyloop.reports.pages.run_report"]).start()
    if watch:
        click.get_current_context().with_resource(watching.page_of_run(folder))
    with progress_bar("Steps") as show:
        result = execute(
            scenario,
            folder,
            progress=lambda steps: show(steps, scenario.steps),
            waiting=waiting,
            **mode,
        )
    # Someone who pressed Ctrl-C, or whose node died, should not wait for pictures.
    if not no_report and deserves_report(result.summary):
        from lossyloop.reports.pages.run_report import write_run_report

        write_report(folder, partial(write_run_report, result))
    return conclude(result.summary, scenario, folder, as_json)


def deserves_report(summary: dict[str, Any]) -> bool:
    return bool(summary["status"] == "completed" or summary["diverged"])


def conclude(summary: dict[str, Any], scenario: Scenario, folder: Path, as_json: bool) -> int:
    if as_json:
        print_json(summary)
    else:
        headline = f"{summary['status']} after {summary['steps']:,} steps"
        facts = run_facts(summary, scenario)
        if crossing := summary["first_crossing"]:
            facts.insert(0, ("Run", headline))
            headline = crossing_text(crossing)
        click.echo(f"{scenario.name}: {headline}")
        print_facts([*_wrapped(facts), ("Results", results_text(folder))])
    if summary["status"] != "completed":
        kept = f" The steps so far are in {folder}." if summary["steps"] else ""
        click.echo(summary["reason"] + kept, err=True)
    return _EXIT_STATUS[summary["status"]]


def _wrapped(facts: Facts) -> Iterator[tuple[str, str]]:
    width = max(_LINE_WIDTH - 4 - max(len(label) for label, _ in facts), _NARROWEST)
    for label, value in facts:
        for number, line in enumerate(textwrap.wrap(value, width)):
            yield "" if number else label, line
