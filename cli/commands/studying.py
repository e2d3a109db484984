"""The `sweep`, `reproduce` and `report` commands."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import click

from lossyloop import study
from lossyloop.cli import options
from lossyloop.cli.output import (
    print_answer,
    print_ending,
    print_facts,
    print_remarks,
    progress_bar,
)
from lossyloop.cli.studies import Results, study_command
from lossyloop.cli.tables import print_table
from lossyloop.cli.terminal import tell
from lossyloop.cli.values import parse_grid
from lossyloop.launch.record.folders import RUNS_FOLDER, DiskFull
from lossyloop.launch.runner import IN_THE_ANSWER
from lossyloop.reports import next_steps, reproduction_text
from lossyloop.reports.diagnostics import sentences_on
from lossyloop.reports.sweeps import tables
from lossyloop.reports.sweeps.finding import finding, warning_text
from lossyloop.reports.sweeps.record import record_sweep
from lossyloop.reports.wording import reason_facts
from lossyloop.study.budgets.search import OF_THE_MEAN_SQUARE_BOUND
from lossyloop.study.paper import reproduction
from lossyloop.study.sweeps.ranking import rank
from lossyloop.study.sweeps.store import Sweep
from lossyloop.study.sweeps.sweeping import Grid
from lossyloop.study.sweeps.workers import Workers

_SHOWN_METRICS = ("average_cost", "packets_sent")
_DETAILED_METRICS = ("average_cost", "mean_square_bound", "packets_sent")

log = logging.getLogger("lossyloop")


@click.command()
@options.with_source
@click.option(
    "--vary",
    metavar="KEY=A,B,...",
    multiple=True,
    help="Try each value of a key. Repeat it for a grid.",
)
@click.option("--paths", type=options.COUNT, default=100, help="Paths in each cell.")
@options.warmup
@options.out("The sweep's folder.  [default: in runs/, named by its settings]")
@study_command
def sweep(
    source: Path | None,
    overrides: dict[str, Any],
    vary: tuple[str, ...],
    paths: int,
    warmup: int,
    out: Path | None,
    workers: Workers,
) -> Results:
    """Run Monte Carlo paths over a grid. The same command resumes an interrupted sweep."""
    grid = Grid(source, parse_grid(vary), paths, warmup, overrides)
    grid.warn()
    folder = out or RUNS_FOLDER / f"sweep-{grid.fingerprint}"
    with _resumable(folder), progress_bar("Paths") as show:
        stored = record_sweep(grid.run(folder, workers, show))
    for text in stored.summary["warnings"]:
        log.warning(text, extra=IN_THE_ANSWER if text in _peak_warnings(stored) else None)
    return Results(folder, stored.summary, partial(_print_sweep, stored, folder))


def _peak_warnings(stored: Sweep) -> list[str]:
    """They are printed with the mean-square bound, which only --verbose shows."""
    return sentences_on(stored.result.cells, "cells", OF_THE_MEAN_SQUARE_BOUND)


def _print_sweep(stored: Sweep, folder: Path, verbose: bool) -> None:
    result = stored.result
    ranking = rank(result)
    print_answer(*finding(result, ranking), warning_text(result))
    metrics = dict.fromkeys([ranking.metric, *(_DETAILED_METRICS if verbose else _SHOWN_METRICS)])
    print_table(*tables.cells_table(result, metrics))
    if len(result.cells) == 1 and result.cells[0].cases:
        print_table(*tables.cases_table(result))
    if steps := tables.steps_table(result):
        print_table(*steps, "Setpoint steps:")
    if verbose:
        if result.differences:
            print_table(*tables.differences_table(result, _SHOWN_METRICS), "Paired differences:")
        print_remarks(_peak_warnings(stored))
        reasons = (reason for cell in result.cells for reason in cell.reasons)
        print_facts(reason_facts(dict.fromkeys(reasons)))
    remarks = [text for text in tables.remarks(stored) if text not in stored.summary["warnings"]]
    print_remarks([tables.caption(result), *tables.stability_texts(result), *remarks])
    print_ending(folder, next_steps.TUNE)


@click.command()
@click.option("--paths", type=options.COUNT, default=100, help="Paths for each point.")
@options.out("The folder.  [default: runs/reproduction-PATHS]")
@study_command
def reproduce(paths: int, out: Path | None, workers: Workers) -> Results:
    """Simulate the paper's figures again, and compare."""
    folder = out or RUNS_FOLDER / f"reproduction-{paths}"
    with _resumable(folder), progress_bar("Paths") as show:
        found = reproduction.reproduce(folder, paths, workers, show)
        summary = reproduction_text.record_reproduction(found, folder)
    return Results(folder, summary, partial(_print_reproduction, summary, folder))


def _print_reproduction(summary: dict[str, Any], folder: Path, verbose: bool) -> None:
    print_answer(reproduction_text.reproduction_answer(summary))
    print_facts(
        (f"{number}. {held}", claim if held == "held" and not verbose else f"{claim} ({evidence})")
        for number, claim, held, evidence in reproduction_text.observation_rows(summary)
    )
    agreements = (
        (figure.title, reproduction_text.agreement(reproduction_text.points_of(summary, name)))
        for name, figure in reproduction_text.FIGURES.items()
    )
    print_facts(agreements, "Ours against the paper's values:")
    settings = reproduction_text.reproduction_settings(summary["settings"])
    print_remarks([reproduction_text.PAPERS_BOUND, settings])
    print_ending(folder, next_steps.EDIT_THE_PAPERS_LOOP)


@click.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
def report(folder: Path) -> None:
    """Write report.html for a folder of results."""
    page = study.report(folder)
    # A script that reads the output gets the path alone.
    print_answer(f"Wrote {page}. Open it in a browser." if sys.stdout.isatty() else str(page))


@contextmanager
def _resumable(folder: Path) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, DiskFull):
        tell(f"Finished work is kept in {folder}: the same command resumes.")
        raise
