"""The `risk` command."""

from functools import partial
from pathlib import Path

import click

from lossyloop.cli import options
from lossyloop.cli.output import (
    keeping,
    print_answer,
    print_ending,
    print_facts,
    print_remarks,
    progress_bar,
)
from lossyloop.cli.studies import Results, study_command
from lossyloop.launch import Scenario
from lossyloop.launch.record.folders import RUNS_FOLDER
from lossyloop.reports import next_steps
from lossyloop.reports.risks import text as risk_text
from lossyloop.reports.risks.running import run_risk
from lossyloop.study.folder import as_record
from lossyloop.study.risks.assessing import PATHS, RiskStudy
from lossyloop.study.risks.results import Risk
from lossyloop.study.risks.steering.importance import IMPORTANCE_FUNCTIONS
from lossyloop.study.sweeps.workers import Workers


@click.command()
@options.with_scenario
@click.option(
    "--mission",
    metavar="TIME",
    help='Give the chance of failing within so many seconds, or a time such as "1 year".  '
    "[default: require.mission, or run.steps]",
)
@click.option("--paths", type=int, default=PATHS, help="Paths in all. More narrow the interval.")
@click.option("--steps", type=int, help="Steps of each path.  [default: enough to settle]")
@click.option(
    "--nearness",
    type=click.Choice(list(IMPORTANCE_FUNCTIONS)),
    default="forecast",
    help="The importance function that guides the splitting.",
)
@options.study_folder
@study_command
def risk(
    scenario: Scenario,
    mission: str | None,
    paths: int,
    steps: int | None,
    nearness: str,
    out: Path | None,
    workers: Workers,
) -> Results:
    """Estimate the time until the state leaves its limits, however rarely it does."""
    planned = RiskStudy(scenario, mission, paths, steps, nearness)
    folder = out or RUNS_FOLDER / f"risk-{planned.fingerprint}"
    with keeping(folder), progress_bar("Replicas", patience=0) as show:
        found = run_risk(planned, workers, folder, show).summary
    return Results(folder, as_record(found), partial(_print_risk, found, scenario, folder))


def _print_risk(found: Risk, scenario: Scenario, folder: Path, verbose: bool) -> None:
    print_answer(risk_text.answer(found), risk_text.stability_text(found))
    if verbose:
        print_facts(risk_text.risk_facts(found))
        print_facts(risk_text.case_facts(found), "Mean time to failure in each case:")
    else:
        print_facts(risk_text.key_facts(found))
    effort = risk_text.effort_text(found) if verbose else ""
    failure = risk_text.failure_text(found)
    print_remarks([failure, *risk_text.remarks(found), effort, risk_text.CONFIDENCE])
    print_ending(folder, next_steps.after_risk(scenario))
