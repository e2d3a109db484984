"""`lossyloop.risk`."""

from os import PathLike
from pathlib import Path

from lossyloop._studies.result import Result, plain_values
from lossyloop.reports.pages.risk_page import risk_page
from lossyloop.reports.pages.subject import Subject
from lossyloop.reports.risks.running import run_risk
from lossyloop.scenario.load import Source, load_scenario
from lossyloop.study.folder import as_record
from lossyloop.study.risks.assessing import PATHS, RiskStudy
from lossyloop.study.sweeps.workers import Workers


def risk(
    scenario: Source = None,
    *,
    mission: float | str | None = None,
    paths: int = PATHS,
    steps: int | None = None,
    nearness: str = "forecast",
    out: str | PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Estimate the time until the state first leaves plant.x_min and plant.x_max, by splitting.

    Args:
        scenario: A Scenario, a TOML file's path or a mapping of tables.
        mission: The seconds, or a time such as "1 year", within which to give the chance of
            failure; by default, require.mission or else run.steps.
        paths: The number of paths in all. The effort is in proportion to it.
        steps: The steps that each path takes; by default, enough for the loop to settle.
            The work is `paths` times `steps`.
        nearness: The importance function that guides the splitting: "forecast" or "margin".
        out: A folder for the results, of which `report` makes a page. Without it, none is kept.
        jobs: The number of worker processes; by default, one for each core.
        scheduler: The address of a Dask scheduler, whose workers take the place of `jobs`.

    Returns:
        What `lossyloop risk --json` prints. A figure that has not converged is None, and its
        `_low` and `_high` are then bounds.
    """
    study = RiskStudy(load_scenario(scenario), mission, paths, steps, nearness)
    with Workers(jobs, scheduler) as workers:
        found = run_risk(study, workers, None if out is None else Path(out))
    result = Result(as_record(found.summary))
    rows = list(map(plain_values, result.get("cases", [result])))
    return result.shown_as(risk_page(found, Subject.of(study.scenario)), rows)
