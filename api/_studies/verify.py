"""`lossyloop.verify`."""

from os import PathLike
from pathlib import Path

from lossyloop._studies.result import Result, plain_values
from lossyloop.reports.pages.subject import Subject
from lossyloop.reports.pages.verify_page import verify_page
from lossyloop.reports.verifications.running import run_verify
from lossyloop.scenario.load import Source, load_scenario
from lossyloop.study.folder import as_record
from lossyloop.study.sweeps.workers import Workers
from lossyloop.study.verifying.verifying import EFFORT, VerifyStudy


def verify(
    scenario: Source = None,
    *,
    effort: int = EFFORT,
    out: str | PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Judge every requirement of [require] in every case of [uncertainty].

    Args:
        scenario: A Scenario, a TOML file's path or a mapping of tables.
        effort: The most rounds of sampling. Each has four times the paths of the one before.
        out: A folder for the results, of which `report` makes a page. Without it, none is kept.
        jobs: The number of worker processes; by default, one for each core.
        scheduler: The address of a Dask scheduler, whose workers take the place of `jobs`.

    Returns:
        What `lossyloop verify --json` prints. Its "verdict" is "pass", "fail" or "undecided".
    """
    study = VerifyStudy(load_scenario(scenario), effort)
    with Workers(jobs, scheduler) as workers:
        found = run_verify(study, workers, None if out is None else Path(out))
    result = Result(as_record(found))
    rows = [
        {"requirement": each["name"], "limit": each["limit"], **plain_values(case)}
        for each in result["requirements"]
        for case in each["cases"]
    ]
    page = verify_page(found, Subject.of(study.scenario), study.scenario.to_toml())
    return result.shown_as(page, rows)
