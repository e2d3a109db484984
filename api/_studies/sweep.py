"""`lossyloop.sweep` and `lossyloop.load_sweep`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from lossyloop._studies.result import Displayed, Records, plain_values
from lossyloop.reports.diagnostics import log_warnings
from lossyloop.reports.pages.page import Page
from lossyloop.reports.pages.subject import Subject
from lossyloop.reports.sweeps.record import record_sweep
from lossyloop.scenario.load import Source
from lossyloop.study.sweeps import store
from lossyloop.study.sweeps.ranking import Ranking, rank
from lossyloop.study.sweeps.sweeping import Grid
from lossyloop.study.sweeps.workers import Workers


@dataclass(frozen=True, eq=False)
class Sweep(Displayed, store.Sweep):
    """`summary` is what `--json` prints. The arrays are (cell, step), padded with NaN.

    `plot()` draws the finding, and `to_pandas()` has a row for each cell.
    """

    # What its page would read from the folder, for a sweep that has none.
    _kept: tuple[Ranking, Subject] | None = field(default=None, repr=False)

    def _page(self) -> Page:
        from lossyloop.reports.pages.sweep_page import sweep_page

        ranking, subject = self._kept or (rank(self.result), Subject.of_sweep(self.result))
        return sweep_page(self, ranking, subject)

    def _records(self) -> Records:
        return [cell["settings"] | plain_values(cell) for cell in self.cells]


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
    folder = None if out is None else Path(out)
    with Workers(jobs, scheduler) as workers, grid.finished(folder, workers) as finished:
        found = record_sweep(replace(finished, folder=folder))
        kept = None
        if folder is None:
            scratch = replace(found.result, folder=finished.folder)
            kept = rank(scratch), Subject.of_sweep(scratch)
    log_warnings(found.summary)
    return Sweep(found.summary, found.mean_square, found.mean_square_stderr, folder, kept)


def load_sweep(folder: str | PathLike[str]) -> Sweep:
    """Open a finished sweep.

    Args:
        folder: The folder that `sweep` wrote.
    """
    found = store.load_sweep(Path(folder))
    return Sweep(found.summary, found.mean_square, found.mean_square_stderr, found.folder)
