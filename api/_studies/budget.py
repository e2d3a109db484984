"""`lossyloop.budget`."""

from os import PathLike
from pathlib import Path

from lossyloop._studies.result import Result
from lossyloop.reports.budgets.running import Question, run_budget
from lossyloop.reports.diagnostics import log_warnings
from lossyloop.reports.pages.budget_page import budget_page
from lossyloop.reports.pages.subject import Subject
from lossyloop.scenario.load import Source, load_scenario
from lossyloop.study.budgets.trials import Trials
from lossyloop.study.sweeps.workers import Workers


def budget(
    scenario: Source = None,
    *,
    max_cost: float | None = None,
    key: str = "channel.delivery",
    chance: float | None = None,
    paths: int = 400,
    warmup: int = 0,
    out: str | PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Find the poorest link that meets an average cost, or the longest outage that is survived.

    Args:
        scenario: A Scenario, a TOML file's path, a mapping of tables, or None for the paper's.
        max_cost: The average cost to meet; by default, require.max_cost. "outage" needs none.
        key: What to search, as `--for` does: "channel.delivery", "channel.delay",
            "channel.jitter", or one of those after "sensor.", "sensors.NAME." or
            "actuators.NAME."; "medium.slots"; "outage", for the survival time; or "link", for a
            whole specification.
        chance: For a survival time: of crossing a limit after an outage. By default 0.01.
        paths: The number of Monte Carlo paths for each link that is tried, 2 or more.
        warmup: The number of first steps that are left out of the metrics.
        out: For "link": a folder for the results, of which `report` makes a page.
        jobs: The number of worker processes; by default, one for each core.
        scheduler: The address of a Dask scheduler, whose workers take the place of `jobs`.

    Returns:
        What `lossyloop budget --json` prints. Its answer, `delivery`, `delay`, `jitter`, `slots`
        or `survival_steps`, is None if no value is good enough.
    """
    question = Question(key, max_cost, chance, None if out is None else Path(out))
    scenario = load_scenario(scenario)
    with Workers(jobs, scheduler) as workers:
        answer = run_budget(scenario, question, Trials(paths, warmup, workers))
    log_warnings(answer.record)
    return Result(answer.record).shown_as(budget_page(answer, Subject.of(scenario)))
