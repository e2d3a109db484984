"""A candidate's paths. Path k meets the same noise and losses under every candidate."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lossyloop.plant.model import Array
from lossyloop.study.analysis.margins.figures import exact_figures
from lossyloop.study.comparing.candidates import Candidate
from lossyloop.study.comparing.spans import Span
from lossyloop.study.estimates.statistics import Sample, metric_matrix, t_factor
from lossyloop.study.sweeps.cells import Tally, describe_cell, describe_difference
from lossyloop.study.sweeps.paths import Arrays, Batch, batch_size, simulate
from lossyloop.study.sweeps.workers import Workers

_BATCH_OF_CODE = 12  # paths. The user's code takes a path at a time, so cores may share them.


class Excess(NamedTuple):
    """One trial's cost less another's, on the paths that they share, as a share of the other's."""

    value: float
    stderr: float
    paths: int
    doubts: list[str]

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        margin = t_factor(self.paths, confidence) * self.stderr
        return self.value - margin, self.value + margin


class Trial:
    def __init__(self, candidate: Candidate, span: Span) -> None:
        self.candidate = candidate
        self.span = span
        self.scenario = span.applied_to(candidate.scenario)
        self._results: dict[int, Arrays] = {}  # by their first path
        self._cell: dict[str, Any] | None = None

    @property
    def paths(self) -> int:
        return sum(len(result["diverged"]) for result in self._results.values())

    @property
    def cell(self) -> dict[str, Any]:
        """As a sweep would describe it."""
        if self._cell is None:
            self._cell = describe_cell(self.scenario, Tally(self._in_order()), self.span.warmup)
        return self._cell

    @property
    def cost(self) -> float:
        return float(self.cell["average_cost"])

    @property
    def packet_share(self) -> float:
        return float(self.cell["packets_sent"] / self._counted_steps)

    @property
    def bytes_per_step(self) -> float:
        return float(self.cell["bytes_sent"] / self._counted_steps)

    @cached_property
    def is_proven_unstable(self) -> bool:
        """Only a linear kind can be. Its paths may well look calm."""
        return exact_figures(self.scenario).get("mean_square_stable") is False

    def missing(self, number: int, paths: int) -> Iterator[Batch]:
        """The work that would bring it to so many paths."""
        size = batch_size(self.scenario)
        if self.scenario.user_files:
            size = min(size, _BATCH_OF_CODE)
        for first in range(self.paths, paths, size):
            count = min(size, paths - first)
            yield Batch(number, self.scenario.packed, first, count, self.span.warmup)

    def add(self, batch: Batch, result: Arrays) -> None:
        self._results[batch.first] = result
        self._cell = None

    def excess_over(self, other: "Trial") -> Excess:
        shared = min(self.paths, other.paths)
        gaps = Sample()
        gaps.add(self._metrics()[:shared] - other._metrics()[:shared])
        found = describe_difference(gaps, self.cell, other.cell)
        scale = float(other._each_path("average_cost")[:shared].mean()) or 1.0
        return Excess(
            value=found["average_cost"] / scale,
            stderr=found["average_cost_stderr"] / scale,
            paths=shared,
            doubts=found["doubts"],
        )

    @property
    def _counted_steps(self) -> int:
        return self.span.steps - self.span.warmup

    def _in_order(self) -> list[Arrays]:
        return [self._results[first] for first in sorted(self._results)]

    def _metrics(self) -> Array:
        return np.concatenate([metric_matrix(result) for result in self._in_order()])

    def _each_path(self, name: str) -> Array:
        return np.concatenate([result[name] for result in self._in_order()])


class Track:
    """Runs the paths of trials on the workers, and tells how far it is."""

    def __init__(self, workers: Workers, progress: Callable[[int, int], None]) -> None:
        self._workers = workers
        self._progress = progress
        self._done = 0

    def run(self, wanted: Mapping[Trial, int]) -> None:
        """Brings each trial to so many paths."""
        # The slow ones start first, so that no core waits at the end.
        trials = sorted(wanted, key=lambda trial: not trial.scenario.kind.feedback)
        batches = [
            batch
            for number, trial in enumerate(trials)
            for batch in trial.missing(number, wanted[trial])
        ]
        total = self._done + len(batches)
        for batch, result in self._workers.map(simulate, batches):
            trials[batch.cell].add(batch, result)
            self._done += 1
            self._progress(self._done, total)
