"""The `verify` command."""

from functools import partial
from pathlib import Path

import click

from lossyloop.cli import options
from lossyloop.cli.output import (
    keeping,
    print_answer,
    print_ending,
    print_remarks,
)
from lossyloop.cli.studies import Results, study_command
from lossyloop.cli.tables import print_table
from lossyloop.launch import Scenario
from lossyloop.launch.record.folders import RUNS_FOLDER
from lossyloop.reports import next_steps
from lossyloop.reports.verifications import text
from lossyloop.reports.verifications.running import run_verify
from lossyloop.study.folder import as_record
from lossyloop.study.sweeps.workers import Workers
from lossyloop.study.verifying.results import Verification
from lossyloop.study.verifying.verifying import EFFORT, VerifyStudy

_STATUSES = {"pass": 0, "fail": 1, "undecided": 3}


@click.command()
@options.with_scenario
@click.option(
    "--effort",
    type=options.COUNT,
    default=EFFORT,
    help="The most rounds of sampling, each with four times the paths.",
)
@options.study_folder
@study_command
def verify(scenario: Scenario, effort: int, out: Path | None, workers: Workers) -> Results:
    """Judge [require] in every case. The status is 0 for a pass, 1 for a fail, 3 if undecided."""
    planned = VerifyStudy(scenario, effort)
    folder = out or RUNS_FOLDER / f"verify-{planned.fingerprint}"
    with keeping(folder):
        found = run_verify(planned, workers, folder)
    status = _STATUSES[found.verdict]
    return Results(folder, as_record(found), partial(_print_verification, found, folder), status)


def _print_verification(found: Verification, folder: Path, verbose: bool) -> None:
    print_answer(text.answer(found))
    print_table(text.HEADER, text.rows(found))
    for each in found.requirements if verbose else ():
        print_table(text.CASE_HEADER, text.case_rows(each), f"{text.label(found, each)}:")
    print_remarks(text.remarks(found))
    print_ending(folder, next_steps.after_verify(found.verdict))
