"""The `sweep`, `reproduce`, `budget` and `report` commands."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from lossyloop import study
from lossyloop.cli import options
from lossyloop.cli.output import print_facts, print_json, print_table, progress_bar, results_text
from lossyloop.launch import Scenario
from lossyloop.launch.record.folders import RUNS_FOLDER
from lossyloop.scenario.load import parse_value
from lossyloop.study.paper.reproduction import reproduce_into
from lossyloop.study.reports import sweep_tables, wording
from lossyloop.study.reports.budget_text import budget_text
from lossyloop.study.sweeps.budgeting import search
from lossyloop.study.sweeps.sweeping import Grid, log_warnings
from lossyloop.study.sweeps.workers import Workers

_SHOWN = ("average_cost", "mean_square_bound", "packets_sent")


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
    pairs = [options.split_assignment(text, "--vary", "channel.delivery=0.2,0.8") for text in vary]
    if len(dict(pairs)) < len(pairs):
        raise click.UsageError("--vary names a key twice. List all its values in one --vary.")
    grid = Grid(source, {key: _split_values(text) for key, text in pairs}, paths, warmup, overrides)
    grid.warn()
    folder = out or RUNS_FOLDER / f"sweep-{grid.fingerprint}"
    with _resumable(folder), Workers(jobs, scheduler) as workers, progress_bar("Paths") as show:
        result = grid.run(folder, workers, show)
    log_warnings(result.summary)
    if not no_report:
        study.report(folder)
    if as_json:
        print_json(result.summary)
        return
    click.echo(result.summary["scenario"])
    print_table(*sweep_tables.cells_table(result, _SHOWN))
    if result.differences:
        click.echo("\nPaired differences:")
        print_table(*sweep_tables.differences_table(result, ("average_cost", "packets_sent")))
    for line in (
        "",
        sweep_tables.caption(result),
        *sweep_tables.remarks(result),
        f"All metrics are in {results_text(folder)}.",
    ):
        click.echo(line)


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
        summary = reproduce_into(folder, paths, workers, show)
    if not no_report:
        study.report(folder)
    if as_json:
        print_json(summary)
        return
    click.echo("Ours against the paper's values:")
    print_facts(
        (
            title,
            wording.agreement([point for point in summary["points"] if point["figure"] == name]),
        )
        for name, (title, _) in wording.FIGURES.items()
    )
    click.echo("\nThe paper's observations:")
    for number, claim, held, evidence in wording.observation_rows(summary):
        click.echo(f"  {number}. {held:8}  {claim}\n{'':15}({evidence})")
    click.echo(
        f"\n{wording.reproduction_settings(summary['settings'])}\n"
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
@click.option("--paths", type=options.COUNT, default=400, help="Paths for each link that is tried.")
@options.warmup
@options.jobs
@options.scheduler
@options.as_json
def budget(
    scenario: Scenario,
    max_cost: float,
    paths: int,
    warmup: int,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Find the poorest link on which the controller meets a cost."""
    with Workers(jobs, scheduler) as workers, progress_bar("Links tried") as show:
        found = search(scenario, max_cost, paths, warmup, workers, show)
    if as_json:
        print_json(found)
    else:
        click.echo("\n".join(budget_text(found)))


@click.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
def report(folder: Path) -> None:
    """Write report.html for a run, a sweep or a reproduction."""
    click.echo(study.report(folder))


def _split_values(text: str) -> list[Any]:
    """At the commas that are outside brackets and quotes."""
    parts, depth, quote = [""], 0, ""
    for character in text:
        if character == "," and not depth and not quote:
            parts.append("")
            continue
        parts[-1] += character
        if character == quote or (not quote and parts[-1].strip() in ("'", '"')):
            quote = "" if quote else character
        elif not quote:
            depth += (character in "[{") - (character in "]}")
    return [parse_value(part) for part in parts if part.strip()]


@contextmanager
def _resumable(folder: Path) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        click.echo(f"Finished work is kept in {folder}: the same command resumes.", err=True)
        raise
