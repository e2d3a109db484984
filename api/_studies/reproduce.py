"""`lossyloop.reproduce`."""

import tempfile
from os import PathLike
from pathlib import Path

from lossyloop._studies.result import Result
from lossyloop.reports.pages.reproduction_page import reproduction_page
from lossyloop.reports.reproduction_text import record_reproduction
from lossyloop.study.paper import reproduction
from lossyloop.study.sweeps.workers import Workers


def reproduce(
    *,
    paths: int = 100,
    out: str | PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Simulate the paper's figures again, and set them beside its own values.

    Args:
        paths: The number of Monte Carlo paths for each point, 2 or more.
        out: The folder for the results, from which the same call resumes. Without it, none is kept.
        jobs: The number of worker processes; by default, one for each core.
        scheduler: The address of a Dask scheduler, whose workers take the place of `jobs`.

    Returns:
        What `lossyloop reproduce --json` prints: `settings`, `points` and `observations`.
    """
    with Workers(jobs, scheduler) as workers, tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch if out is None else out)
        summary = record_reproduction(reproduction.reproduce(folder, paths, workers), folder)
    return Result(summary).shown_as(reproduction_page(summary), summary["points"])
