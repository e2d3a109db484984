"""`lossyloop.budget`."""

from typing import Any

from lossyloop.reports.budget_text import budget_record
from lossyloop.reports.diagnostics import log_warnings
from lossyloop.scenario.load import Source, load_scenario
from lossyloop.study.budgets.search import search
from lossyloop.study.sweeps.workers import Workers


def budget(
    scenario: Source = None,
    *,
    max_cost: float,
    key: str = "channel.delivery",
    paths: int = 400,
    warmup: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Find the poorest link on which the controller meets an average cost.

    Args:
        scenario: A Scenario, a TOML file's path, a mapping of tables, or None for the paper's.
        max_cost: The average cost to meet.
        key: What to search, as `--for` does: "channel.delivery", "channel.delay",
            "sensor.channel.delivery" or "sensor.channel.delay".
        paths: The number of Monte Carlo paths for each link that is tried, 2 or more.
        warmup: The number of first steps that are left out of the metrics.
        jobs: The number of worker processes; by default, one for each core.
        scheduler: The address of a Dask scheduler, whose workers take the place of `jobs`.

    Returns:
        What `lossyloop budget --json` prints. Its answer, `delivery` or `delay`, is None if no
        value is good enough.
    """
    with Workers(jobs, scheduler) as workers:
        record = budget_record(
            search(load_scenario(scenario), key, max_cost, paths, warmup, workers)
        )
    log_warnings(record)
    return record
