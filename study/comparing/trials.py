"""A candidate's paths. Path k meets the same noise and losses under every candidate."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lossyloop.launch.activity import doing
from lossyloop.launch.nodes.packing import commands_fit
from lossyloop.plant.model import Array
from lossyloop.scenario.load import load_scenario
from lossyloop.study.comparing.candidates import Candidate
from lossyloop.study.comparing.spans import Span
from lossyloop.study.estimates.statistics import Sample, metric_matrix, t_factor
from lossyloop.study.sweeps.cells import Tally, describe_cell, describe_difference
from lossyloop.study.sweeps.paths import Arrays, Batch, batch_size, can_batch, simulate
from lossyloop.study.sweeps.results import Cell
from lossyloop.study.sweeps.rounding import is_much_worse
from lossyloop.study.sweeps.workers import Workers

_BATCH_OF_CODE = 12  # paths. The user's code takes a path at a time, so cores may share them.


class Excess(NamedTuple):
    """One trial's cost less another's, on the paths that they share, as a share of the other's."""

    value: float
    stderr: float
    paths: int
    diagnostics: list[str]

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        margin = t_factor(self.paths, confidence) * self.stderr
        return self.value - margin, self.value + margin


class Trial:
    def __init__(self, candidate: Candidate, span: Span, solver: str | None = None) -> None:
        """`solver` takes the place of the candidate's own, for the same QP."""
        self.candidate = candidate
        self.span = span
        scenario = candidate.scenario
        if solver is not None:
            scenario = load_scenario(scenario, {"controller.solver": solver})
        self.scenario = span.applied_to(scenario)
        self.dearer_than: float | None = None  # if it was dropped early, the cost that it exceeds
        self.is_ruined_by_rounding = False
        self._results: dict[int, Arrays] = {}  # by their first path
        self._cell: Cell | None = None

    @property
    def paths(self) -> int:
        return sum(len(result["diverged"]) for result in self._results.values())

    @property
    def cell(self) -> Cell:
        """As a sweep would describe it."""
        if self._cell is None:
            self._cell = describe_cell(self.scenario, Tally(self._in_order()), self.span.warmup)
        return self._cell

    @property
    def diverged(self) -> int:
        """The number of its paths that did."""
        return int(self.each_path("diverged").sum())

    @property
    def cost(self) -> float:
        return self.cell.cost.value

    @property
    def packet_share(self) -> float:
        return self.cell.metrics["packets_sent"].value / self._counted_steps

    @property
    def bytes_per_step(self) -> float:
        return self.cell.metrics["bytes_sent"].value / self._counted_steps

    @cached_property
    def is_slow(self) -> bool:
        """Whether each path needs a solve of its own in each step."""
        scenario = self.scenario
        is_confined = scenario.problem.constraints is not None
        return not can_batch(scenario) or (scenario.kind.feedback and is_confined)

    @cached_property
    def fits_datagram(self) -> bool:
        return commands_fit(self.candidate.scenario)

    @cached_property
    def rounded_up(self) -> "Trial | None":
        """The same controller with delays rounded up. None if paths of that could tell nothing."""
        scenario = self.candidate.scenario.rounded_up
        if scenario is None or self.scenario.verdict.may_be_unstable:
            return None
        return Trial(replace(self.candidate, scenario=scenario), self.span)

    @property
    def suffers_rounded_up(self) -> bool:
        """Whether it then diverges or costs several times as much, as far as that was tried."""
        late = self.rounded_up
        return bool(late and late.paths and is_much_worse(late._outcomes(), self._outcomes()))

    @property
    def rounded_up_ratio(self) -> float | None:
        """Its cost then, over its cost on the same paths. Infinite if it diverged."""
        late = self.rounded_up
        if late is None or not late.paths:
            return None
        if late.diverged:
            return math.inf
        usual = self.each_path("average_cost")[: late.paths].sum()
        return float(late.each_path("average_cost").sum() / usual) if usual else 1.0

    def _outcomes(self) -> Arrays:
        return {name: self.each_path(name) for name in ("diverged", "average_cost")}

    def missing(self, number: int, paths: int) -> Iterator[Batch]:
        """The work that would bring it to so many paths."""
        size = batch_size(self.scenario) if can_batch(self.scenario) else 1
        if self.is_slow:  # a batch saves it little, so two cores may share the work
            size = min(size, max(math.ceil((paths - self.paths) / 2), 1))
        if self.scenario.user_files:
            size = min(size, _BATCH_OF_CODE)
        for first in range(self.paths, paths, size):
            count = min(size, paths - first)
            yield Batch(number, self.scenario.packed, first, count, self.span.warmup)

    def add(self, batch: Batch, result: Arrays) -> None:
        self._results[batch.first] = result
        self._cell = None

    def each_path(self, name: str) -> Array:
        return np.concatenate([result[name] for result in self._in_order()])

    def excess_over(self, other: "Trial") -> Excess:
        shared = min(self.paths, other.paths)
        gaps = Sample()
        gaps.add(self._metrics()[:shared] - other._metrics()[:shared])
        found = describe_difference(gaps, self.cell, other.cell)
        scale = float(other.each_path("average_cost")[:shared].mean()) or 1.0
        value, stderr = found.metrics["average_cost"]
        return Excess(value / scale, stderr / scale, shared, found.diagnostics)

    @property
    def _counted_steps(self) -> int:
        return self.span.steps - self.span.warmup

    def _in_order(self) -> list[Arrays]:
        return [self._results[first] for first in sorted(self._results)]

    def _metrics(self) -> Array:
        return np.concatenate([metric_matrix(result) for result in self._in_order()])


class TrialRunner:
    """Runs the paths of trials on the workers, and tells how far it is."""

    def __init__(self, workers: Workers, progress: Callable[[int, int], None]) -> None:
        self._workers = workers
        self._progress = progress

    def run(self, wanted: Mapping[Trial, int], activity: str) -> None:
        """Brings each trial to so many paths."""
        # The slow ones start first, so that no core waits at the end.
        trials = sorted(wanted, key=lambda trial: not trial.scenario.kind.feedback)
        batches = [
            batch
            for number, trial in enumerate(trials)
            for batch in trial.missing(number, wanted[trial])
        ]
        if not batches:
            return
        with doing(activity):
            self._progress(0, len(batches))
            for done, (batch, result) in enumerate(self._workers.map(simulate, batches), 1):
                trials[batch.cell].add(batch, result)
                self._progress(done, len(batches))
