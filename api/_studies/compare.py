"""`lossyloop.compare`."""

from os import PathLike
from pathlib import Path

from lossyloop._studies.result import Result, plain_values
from lossyloop.reports.comparisons.running import run_comparison
from lossyloop.reports.pages.compare_page import compare_page
from lossyloop.reports.pages.subject import Subject
from lossyloop.scenario.load import Source, load_scenario
from lossyloop.study.comparing.comparing import CompareStudy
from lossyloop.study.folder import as_record
from lossyloop.study.sweeps.workers import Workers


def compare(
    scenario: Source = None,
    *,
    max_packet_share: float | None = None,
    paths: int | None = None,
    steps: int | None = None,
    warmup: int | None = None,
    out: str | PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Try the scenario's controller and ours on the same noise and losses, and name the best.

    Args:
        scenario: A Scenario, a TOML file's path, a mapping of tables, or None for the paper's.
        max_packet_share: The largest share of steps in which the choice may send; by default,
            the scenario's controller.packet_share, or else 1.
        paths: The paths of the choice; by default 100, or 36 if the scenario runs code.
            A candidate that is slow and clearly dearer gets fewer.
        steps: The steps of each path; by default, enough for the loop to settle.
        warmup: The first steps that are left out; by default, those in which it settles.
        out: A folder for the results, of which `report` makes a page. Without it, none is kept.
        jobs: The number of worker processes; by default, one for each core.
        scheduler: The address of a Dask scheduler, whose workers take the place of `jobs`.

    Returns:
        What `lossyloop compare --json` prints. Its `recommended` holds overrides for
        `load_scenario`, or is None if no candidate holds the plant.
    """
    study = CompareStudy(load_scenario(scenario), max_packet_share, paths, steps, warmup)
    with Workers(jobs, scheduler) as workers:
        found = run_comparison(study, workers, None if out is None else Path(out))
    result = Result(as_record(found))
    page = compare_page(found, Subject.of(study.scenario))
    return result.shown_as(page, list(map(plain_values, result["candidates"])))
