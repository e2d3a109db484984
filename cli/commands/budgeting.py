"""The `budget` command."""

from functools import partial
from pathlib import Path

import click

from lossyloop.cli import options
from lossyloop.cli.output import (
    print_answer,
    print_code,
    print_ending,
    print_facts,
    print_remarks,
    progress_bar,
)
from lossyloop.cli.studies import Results, study_command
from lossyloop.launch import Scenario
from lossyloop.launch.record.folders import RUNS_FOLDER
from lossyloop.reports.budgets.running import Answer, Question, run_budget
from lossyloop.reports.diagnostics import log_warnings
from lossyloop.reports.wording import reason_facts
from lossyloop.study.budgets.outage import CHANCE
from lossyloop.study.budgets.parameters import KEYS
from lossyloop.study.budgets.trials import Trials
from lossyloop.study.sweeps.workers import Workers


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


def _print_budget(answer: Answer, verbose: bool) -> None:
    print_answer(answer.headline)
    print_facts(answer.facts)
    print_remarks(answer.remarks)
    if verbose:
        print_facts(reason_facts(answer.reasons))
    print_ending(answer.folder, answer.next_step)
    if answer.corner:
        print_code("The worst corner, as keys of the scenario:", answer.corner)
