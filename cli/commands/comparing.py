"""The `compare` command."""

import sys
import textwrap
from pathlib import Path

import click

from lossyloop.cli import options
from lossyloop.cli.output import (
    keeping,
    print_json,
    print_table,
    progress_bar,
    results_text,
    write_report,
)
from lossyloop.launch import Scenario
from lossyloop.launch.record.folders import RUNS_FOLDER
from lossyloop.reports.comparisons import text as wording
from lossyloop.reports.comparisons.running import run_comparison
from lossyloop.study.comparing.comparing import CompareStudy
from lossyloop.study.comparing.results import Row
from lossyloop.study.folder import as_record
from lossyloop.study.sweeps.workers import Workers

_LINE_WIDTH = 100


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
    as_json: bool,
) -> None:
    """Tune your controller and ours, and name the one to use."""
    planned = CompareStudy(scenario, max_packet_share, paths, steps, warmup)
    folder = out or RUNS_FOLDER / f"compare-{planned.fingerprint}"
    with keeping(folder), Workers(jobs, scheduler) as workers, progress_bar("Batches") as show:
        found = run_comparison(planned, workers, folder, show, _print_early)
    if not no_report:
        write_report(folder)
    if as_json:
        print_json(as_record(found))
        return
    answer, *details = wording.verdict(found)
    _print_wrapped([answer, ""])
    print_table(wording.HEADER, wording.rows(found))
    _print_wrapped([wording.method_text(found), *wording.refusals(found)])
    click.echo(f"Results are in {results_text(folder)}.\n")
    _print_wrapped(details)
    if found.controller_table:
        click.echo(f"\nPaste each table in the place of yours:\n\n{found.controller_table}")


def _print_early(row: Row) -> None:
    """A progress bar takes over sys.stderr, so that such a line goes above it."""
    print(wording.early_row(row), file=sys.stderr, flush=True)


def _print_wrapped(paragraphs: list[str]) -> None:
    for paragraph in paragraphs:
        click.echo(textwrap.fill(paragraph, _LINE_WIDTH, break_on_hyphens=False))
