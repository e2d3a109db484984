"""The `sweep`, `reproduce`, `budget` and `report` commands."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import click

from lossyloop import study
from lossyloop.cli import options
from lossyloop.cli.output import print_facts, print_table, progress_bar, results_text
from lossyloop.cli.studies import Results, study_command
from lossyloop.cli.values import parse_grid
from lossyloop.launch import Scenario
from lossyloop.launch.record.folders import RUNS_FOLDER, DiskFull
from lossyloop.reports import reproduction_text
from lossyloop.reports.budgets.running import Answer, Question, run_budget
from lossyloop.reports.diagnostics import log_warnings
from lossyloop.reports.sweeps import tables
from lossyloop.reports.sweeps.record import record_sweep
from lossyloop.study.budgets.outage import CHANCE
from lossyloop.study.budgets.parameters import KEYS
from lossyloop.study.budgets.trials import Trials
from lossyloop.study.paper import reproduction
from lossyloop.study.sweeps.store import Sweep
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
    log_warnings(stored.summary)
    return Results(folder, stored.summary, partial(_print_sweep, stored, folder))


def _print_sweep(stored: Sweep, folder: Path) -> None:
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
@options.out("The folder.  [default: runs/reproduction-PATHS]")
@study_command
def reproduce(paths: int, out: Path | None, workers: Workers) -> Results:
    """Simulate the paper's figures again, and compare."""
    folder = out or RUNS_FOLDER / f"reproduction-{paths}"
    with _resumable(folder), progress_bar("Paths") as show:
        found = reproduction.reproduce(folder, paths, workers, show)
        summary = reproduction_text.record_reproduction(found, folder)
    return Results(folder, summary, partial(_print_reproduction, summary, folder))


def _print_reproduction(summary: dict[str, Any], folder: Path) -> None:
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
    metavar="J",
    callback=options.positive,
    help="The average cost to meet. An outage needs none.  [default: require.max_cost]",
)
@click.option(
    "--for",
    "key",
    metavar="KEY",
    default=KEYS[0],
    help=f"What to search: {', '.join(KEYS)}. A named link goes by its own key, such as "
    "actuators.NAME.channel.delivery.",
)
@click.option(
    "--chance",
    type=float,
    metavar="P",
    help=f"For a survival time: of crossing a limit after an outage.  [default: {CHANCE}]",
)
@click.option("--paths", type=options.COUNT, default=400, help="Paths for each link that is tried.")
@options.warmup
@options.out("With --for link: the report's folder.  [default: in runs/, named by its settings]")
@study_command
def budget(
    scenario: Scenario,
    max_cost: float | None,
    key: str,
    chance: float | None,
    paths: int,
    warmup: int,
    out: Path | None,
    workers: Workers,
) -> Results:
    """Find the poorest link that meets a cost, or the longest outage that the loop survives."""
    label = "Outages tried" if key == "outage" else "Links tried"
    with progress_bar(label) as show:
        answer = run_budget(
            scenario,
            Question(key, max_cost, chance, out),
            Trials(paths, warmup, workers),
            show,
            default_folder=lambda fingerprint: RUNS_FOLDER / f"link-{fingerprint}",
        )
    log_warnings(answer.record)
    return Results(answer.folder, answer.record, partial(_print_budget, answer))


def _print_budget(answer: Answer) -> None:
    click.echo(answer.headline)
    if answer.facts:
        click.echo()
        print_facts(answer.facts)
        click.echo()
    click.echo("\n".join(answer.remarks))
    if answer.folder:
        click.echo(f"\nResults are in {results_text(answer.folder)}.")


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
