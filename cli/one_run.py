"""Carries a run out, and tells how it ended."""

import logging
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from threading import Thread
from typing import Any

import click

from lossyloop.cli.commands import watching
from lossyloop.cli.output import (
    print_answer,
    print_ending,
    print_facts,
    print_json,
    progress_bar,
    write_report,
)
from lossyloop.cli.terminal import tell
from lossyloop.launch import Scenario, load_scenario
from lossyloop.launch.nodes.processes import Processes
from lossyloop.launch.nodes.standalone import actuators_named
from lossyloop.launch.record.folders import claim_run_folder
from lossyloop.launch.roles import layout_of
from lossyloop.launch.runner import execute, require_mode
from lossyloop.protocol.ring import NodeId
from lossyloop.reports import next_steps
from lossyloop.reports.run_text import key_facts, metric_facts, run_stability
from lossyloop.reports.runs.answer import run_answer
from lossyloop.reports.wording import reason_facts

_EXIT_STATUS = {"completed": 0, "failed": 1, "interrupted": 130}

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
    verbose: bool,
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
    return conclude(result.summary, scenario, folder, as_json, verbose)


def deserves_report(summary: dict[str, Any]) -> bool:
    return bool(summary["status"] == "completed" or summary["diverged"])


def conclude(
    summary: dict[str, Any], scenario: Scenario, folder: Path, as_json: bool, verbose: bool
) -> int:
    if as_json:
        print_json(summary)
    else:
        _print_run(summary, scenario, folder, verbose)
    if summary["status"] != "completed":
        kept = f" The steps so far are in {folder}." if summary["steps"] else ""
        tell(summary["reason"] + kept)
    return _EXIT_STATUS[summary["status"]]


def _print_run(summary: dict[str, Any], scenario: Scenario, folder: Path, verbose: bool) -> None:
    print_answer(run_answer(summary, scenario), run_stability(summary, scenario))
    facts = key_facts(summary, scenario)
    if verbose:
        facts = metric_facts(summary, scenario) + reason_facts(summary["reasons"])
    if summary["first_crossing"]:
        facts.insert(0, ("Run", f"{summary['status']} after {summary['steps']:,} steps"))
    print_facts(facts)
    has_failed = bool(summary["diverged"] or summary["first_crossing"])
    step = next_steps.after_a_look(scenario, has_failed=has_failed)
    print_ending(folder, step if deserves_report(summary) else None)
