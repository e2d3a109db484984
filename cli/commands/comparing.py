"""The `compare` command."""

import math
from collections.abc import Callable
from pathlib import Path

import click

from lossyloop.cli import options
from lossyloop.cli.output import (
    keeping,
    print_answer,
    print_code,
    print_ending,
    print_facts,
    print_json,
    print_remarks,
    progress_bar,
    write_report,
)
from lossyloop.cli.tables import print_table
from lossyloop.cli.terminal import tell, write
from lossyloop.launch import Scenario
from lossyloop.launch.record.folders import RUNS_FOLDER
from lossyloop.readers.phrases import counted
from lossyloop.reports.comparisons import table
from lossyloop.reports.comparisons.running import run_comparison
from lossyloop.reports.comparisons.verdict import hazards, next_step, verdict
from lossyloop.reports.wording import reason_facts
from lossyloop.study.comparing.comparing import CompareStudy
from lossyloop.study.comparing.results import Comparison, Row
from lossyloop.study.folder import as_record
from lossyloop.study.sweeps.workers import Workers

_CLEARLY = 0.95  # of the least cost so far


@click.command()
@options.with_scenario
@click.option(
    "--max-packet-share",
    type=float,
    metavar="SHARE",
    help="Choose among those that send in at most this share of the steps.",
)
@click.option("--paths", type=int, help="Paths of the choice.  [default: 100, or 36 with code]")
@click.option("--steps", type=int, help="Steps of each path.  [default: enough to settle]")
@click.option("--warmup", type=int, help="First steps to leave out.  [default: those that settle]")
@options.study_folder
@options.jobs
@options.scheduler
@options.no_report
@options.verbose
@options.as_json
def compare(
    scenario: Scenario,
    max_packet_share: float | None,
    paths: int | None,
    steps: int | None,
    warmup: int | None,
    out: Path | None,
    jobs: int | None,
    scheduler: str | None,
    no_report: bool,
    verbose: bool,
    as_json: bool,
) -> None:
    """Tune your controller and ours, and name the one to use."""
    planned = CompareStudy(scenario, max_packet_share, paths, steps, warmup)
    folder = out or RUNS_FOLDER / f"compare-{planned.fingerprint}"
    with keeping(folder), Workers(jobs, scheduler) as workers, progress_bar("Batches") as show:
        found = run_comparison(planned, workers, folder, show, _early_printer(verbose))
    if not no_report:
        write_report(folder)
    if as_json:
        print_json(as_record(found))
        return
    _print_comparison(found, folder, verbose)


def _print_comparison(found: Comparison, folder: Path, verbose: bool) -> None:
    sentences = verdict(found, verbose=verbose)
    opening = dict.fromkeys([*sentences[:2], *hazards(found)])  # the choice, and its safety
    print_answer(*opening)
    header, rows = (table.HEADER, table.rows(found)) if verbose else table.short_table(found)
    print_table(header, rows)
    if verbose:
        print_remarks([table.method_text(found), *table.refusals(found)])
        print_facts(reason_facts(found.chosen.reasons if found.chosen else ()))
    else:
        shown = f"{len(rows)} of {counted(len(found.candidates), 'candidate')}"
        write([f"({shown}, with 95% intervals. --verbose has all, and the method.)"])
    print_remarks(text for text in sentences if text not in opening)
    print_ending(folder, next_step(found))
    if found.controller_table:
        print_code("Paste each table into your file, over any of its name:", found.controller_table)


def _early_printer(verbose: bool) -> Callable[[Row], None]:
    """While the others are still running: the user's own, and each that is clearly cheapest."""
    least = math.inf

    def show(row: Row) -> None:
        nonlocal least
        if verbose or row.is_yours or row.cost < _CLEARLY * least:
            tell(table.early_row(row))
        least = min(least, row.cost)

    return show
