"""The `sweep`, `reproduce`, `budget` and `report` commands."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from lossyloop import study
from lossyloop.cli import options
from lossyloop.cli.output import (
    print_facts,
    print_json,
    print_table,
    progress_bar,
    results_text,
    write_report,
)
from lossyloop.cli.values import parse_grid
from lossyloop.launch import Scenario
from lossyloop.launch.record.folders import RUNS_FOLDER, DiskFull
from lossyloop.reports import reproduction_text
from lossyloop.reports.budget_text import budget_record, budget_text
from lossyloop.reports.diagnostics import log_warnings
from lossyloop.reports.sweeps import tables
from lossyloop.reports.sweeps.record import record_sweep
from lossyloop.study.budgets.parameters import KEYS
from lossyloop.study.budgets.search import search
from lossyloop.study.paper import reproduction
from lossyloop.study.sweeps.sweeping import Grid
from lossyloop.study.sweeps.workers import Workers

_SHOWN_METRICS = ("average_cost", "mean_square_bound", "packets_sent")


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
@click.option(
    "--out",
    type=options.PATH,
    metavar="DIR",
    help="The sweep's folder.  [default: in runs/, named by its settings]",
)
@options.jobs
@options.scheduler
@options.no_report
@options.as_json
def sweep(
    source: Path | None,
    overrides: dict[str, Any],
    vary: tuple[str, ...],
    paths: int,
    warmup: int,
    out: Path | None,
    jobs: int | None,
    scheduler: str | None,
    no_report: bool,
    as_json: bool,
) -> None:
    """Run Monte Carlo paths over a grid. The same command resumes an interrupted sweep."""
    grid = Grid(source, parse_grid(vary), paths, warmup, overrides)
    grid.warn()
    folder = out or RUNS_FOLDER / f"sweep-{grid.fingerprint}"
    with _resumable(folder), Workers(jobs, scheduler) as workers, progress_bar("Paths") as show:
        stored = record_sweep(grid.run(folder, workers, show))
    log_warnings(stored.summary)
    if not no_report:
        write_report(folder)
    if as_json:
        print_json(stored.summary)
        return
    result = stored.result
    click.echo(result.scenario)
    print_table(*tables.cells_table(result, _SHOWN_METRICS))
    if len(result.cells) == 1 and result.cells[0].cases:
        click.echo()
        print_table(*tables.cases_table(result))
    if steps := tables.steps_table(result):
        click.echo("\nSetpoint steps:")
        print_table(*steps)
    if result.differences:
        click.echo("\nPaired differences:")
        print_table(*tables.differences_table(result, ("average_cost", "packets_sent")))
    click.echo()
    click.echo(tables.caption(result))
    for remark in tables.remarks(stored):
        click.echo(remark)
    click.echo(f"All metrics are in {results_text(folder)}.")


@click.command()
@click.option("--paths", type=options.COUNT, default=100, help="Paths for each point.")
@click.option(
    "--out",
    type=options.PATH,
    metavar="DIR",
    help="The folder.  [default: runs/reproduction-PATHS]",
)
@options.jobs
@options.scheduler
@options.no_report
@options.as_json
def reproduce(
    paths: int,
    out: Path | None,
    jobs: int | None,
    scheduler: str | None,
    no_report: bool,
    as_json: bool,
) -> None:
    """Simulate the paper's figures again, and compare."""
    folder = out or RUNS_FOLDER / f"reproduction-{paths}"
    with _resumable(folder), Workers(jobs, scheduler) as workers, progress_bar("Paths") as show:
        found = reproduction.reproduce(folder, paths, workers, show)
        summary = reproduction_text.record_reproduction(found, folder)
    if not no_report:
        write_report(folder)
    if as_json:
        print_json(summary)
        return
    click.echo("Ours against the paper's values:")
    print_facts(
        (figure.title, reproduction_text.agreement(reproduction_text.points_of(summary, name)))
        for name, figure in reproduction_text.FIGURES.items()
    )
    click.echo("\nThe paper's observations:")
    for number, claim, held, evidence in reproduction_text.observation_rows(summary):
        click.echo(f"  {number}. {held:8}  {claim}\n{'':15}({evidence})")
    click.echo(
        f"\n{reproduction_text.reproduction_settings(summary['settings'])}\n"
        f"Results are in {results_text(folder)}."
    )


@click.command()
@options.with_scenario
@click.option(
    "--max-cost",
    type=float,
    required=True,
    metavar="J",
    callback=options.positive,
    help="The average cost to meet.",
)
@click.option(
    "--for",
    "key",
    metavar="KEY",
    default=KEYS[0],
    help=f"What to search: {', '.join(KEYS)}.",
)
@click.option("--paths", type=options.COUNT, default=400, help="Paths for each link that is tried.")
@options.warmup
@options.jobs
@options.scheduler
@options.as_json
def budget(
    scenario: Scenario,
    max_cost: float,
    key: str,
    paths: int,
    warmup: int,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Find the poorest link on which the controller meets a cost."""
    with Workers(jobs, scheduler) as workers, progress_bar("Links tried") as show:
        found = search(scenario, key, max_cost, paths, warmup, workers, show)
    record = budget_record(found)
    log_warnings(record)
    if as_json:
        print_json(record)
    else:
        click.echo("\n".join(budget_text(found)))


@click.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
def report(folder: Path) -> None:
    """Write report.html for a folder of results."""
    click.echo(study.report(folder))


@contextmanager
def _resumable(folder: Path) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, DiskFull):
        click.echo(f"Finished work is kept in {folder}: the same command resumes.", err=True)
        raise
