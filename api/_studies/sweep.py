"""`lossyloop.sweep`."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from lossyloop.reports.diagnostics import log_warnings
from lossyloop.reports.sweeps.record import record_sweep
from lossyloop.scenario.load import Source
from lossyloop.study.sweeps.store import Sweep
from lossyloop.study.sweeps.sweeping import Grid
from lossyloop.study.sweeps.workers import Workers


def sweep(
    scenario: Source = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    *,
    paths: int = 100,
    warmup: int = 0,
    out: str | PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Sweep:
    """Run Monte Carlo paths for every combination of the varied values.

    Args:
        scenario: A Scenario, a TOML file's path, a mapping of tables, or None for the paper's.
        vary: Lists of values by dotted key, such as {"channel.delivery": [0.2, 0.8]}.
        paths: The number of paths for each combination.
        warmup: The number of first steps that are left out of the metrics.
        out: The folder for the results, from which the same call resumes. Without it, none is kept.
        jobs: The number of worker processes; by default, one for each core.
        scheduler: The address of a Dask scheduler, whose workers take the place of `jobs`.

    Returns:
        The Sweep, with a cell for each combination.
    """
    grid = Grid(scenario, vary or {}, paths, warmup)
    grid.warn()
    with Workers(jobs, scheduler) as workers:
        found = record_sweep(grid.run(None if out is None else Path(out), workers))
    log_warnings(found.summary)
    return found
