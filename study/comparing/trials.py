"""A candidate's paths. Path k meets the same noise and losses under every candidate."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lossyloop.launch.activity import doing
from lossyloop.launch.nodes.packing import commands_fit
from lossyloop.plant.model import Array
from lossyloop.scenario.load import load_scenario
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.stability.loops import is_linear
from lossyloop.scenario.uncertainty.ranges import AS_MODELLED
from lossyloop.study.comparing.cases import ROUNDED_UP, as_modelled, far_limits, other_cases
from lossyloop.study.comparing.results import Objection
from lossyloop.study.comparing.spans import Span
from lossyloop.study.estimates.statistics import Sample, metric_matrix, t_factor
from lossyloop.study.sweeps.cells import Tally, describe_cell, describe_difference
from lossyloop.study.sweeps.paths import Arrays, Batch, batch_size, can_batch, simulate
from lossyloop.study.sweeps.results import Cell
from lossyloop.study.sweeps.workers import Workers

_BATCH_OF_CODE = 12  # paths. The user's code takes a path at a time, so cores may share them.


@dataclass(frozen=True, eq=False)
class Candidate:
    name: str
    settings: dict[str, Any]  # the overrides that make it of the user's scenario
    scenario: Scenario
    is_own: bool = False
    is_retuned: bool = False  # the user's law, with other gains


class Worst(NamedTuple):
    """The case in which a candidate costs most."""

    name: str
    ratio: float  # of its cost there to its cost as modelled. Infinite if the plant is lost.
    trial: "Trial"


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
    def __init__(
        self, candidate: Candidate, span: Span, solver: str | None = None, *, gives_up: bool = False
    ) -> None:
        """`solver` takes the place of the candidate's own, for the same QP.

        One that `gives_up` counts as diverged once a path is far beyond the state limits.
        """
        self.candidate = candidate
        self.span = span
        scenario = candidate.scenario
        if solver is not None:
            scenario = load_scenario(scenario, {"controller.solver": solver})
        self.scenario = span.applied_to(as_modelled(scenario))
        self.by_worst_case = scenario.uncertainty is not None
        self._lost_beyond = far_limits(scenario) if gives_up else None
        self.dearer_than: float | None = None  # if it was dropped early, the cost that it exceeds
        self.passed_over: Objection | None = None  # for what it costs in its worst case
        self.has_met_cases = False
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
        return (
            self.cell.metrics["packets_sent"].value
            / self._counted_steps
            / len(self.scenario.actuators)
        )

    @property
    def bytes_per_step(self) -> float:
        return (
            self.cell.metrics["bytes_sent"].value
            / self._counted_steps
            / len(self.scenario.actuators)
        )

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
    def cases(self) -> dict[str, "Trial"]:
        """The same controller in the other cases, by their names."""
        return {
            name: Trial(
                replace(self.candidate, scenario=scenario), self.span, gives_up=name != ROUNDED_UP
            )
            for name, scenario in other_cases(self.candidate.scenario).items()
        }

    @property
    def is_lost(self) -> bool:
        """Whether it diverged, or is known to be unstable though its paths may look calm."""
        if self.paths and self.diverged:
            return True
        return is_linear(self.scenario) and self.scenario.verdict.may_be_unstable

    def ratio_in(self, case: "Trial") -> float | None:
        """Its cost there, over its cost on the same paths as modelled. None if not tried."""
        if case.is_lost:
            return math.inf
        if not case.paths:
            return None
        usual = self.mean_cost(case.paths)
        return case.mean_cost(case.paths) / usual if usual else 1.0

    @property
    def worst(self) -> Worst | None:
        """None until the other cases have been tried."""
        if self.is_lost:
            return Worst(AS_MODELLED, math.inf, self)
        if not self.has_met_cases:
            return None
        ratios = ((name, self.ratio_in(case), case) for name, case in self.cases.items())
        found = [Worst(name, ratio, case) for name, ratio, case in ratios if ratio is not None]
        return max([Worst(AS_MODELLED, 1.0, self), *found], key=lambda each: each.ratio)

    @property
    def judged(self) -> "Trial":
        """That by which it is chosen: with [uncertainty], its worst case as far as it is known."""
        worst = self.worst
        return worst.trial if worst and self.by_worst_case else self

    def mean_cost(self, paths: int) -> float:
        """Of its first paths. Infinite if any path diverged."""
        return math.inf if self.diverged else float(self.each_path("average_cost")[:paths].mean())

    def missing(self, number: int, paths: int) -> Iterator[Batch]:
        """The work that would bring it to so many paths."""
        size = batch_size(self.scenario) if can_batch(self.scenario) else 1
        if self.is_slow:  # a batch saves it little, so two cores may share the work
            size = min(size, max(math.ceil((paths - self.paths) / 2), 1))
        if self.scenario.user_files:
            size = min(size, _BATCH_OF_CODE)
        for first in range(self.paths, paths, size):
            count = min(size, paths - first)
            yield Batch(
                number,
                self.scenario.packed,
                first,
                count,
                self.span.warmup,
                lost_beyond=self._lost_beyond,
            )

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
        list(self.run_in_turn(wanted, activity))

    def run_in_turn(self, wanted: Mapping[Trial, int], activity: str) -> Iterator[Trial]:
        """The same, and gives each that ran as soon as it has them."""
        with doing(activity):
            yield from self._run(wanted, self._progress)

    def run_quietly(self, wanted: Mapping[Trial, int]) -> None:
        """The same, as a small part of some other work."""
        list(self._run(wanted, lambda done, total: None))

    def _run(
        self, wanted: Mapping[Trial, int], progress: Callable[[int, int], None]
    ) -> Iterator[Trial]:
        # The slow ones start first, so that no core waits at the end.
        trials = sorted(wanted, key=lambda trial: not trial.scenario.kind.feedback)
        batches = [
            batch
            for number, trial in enumerate(trials)
            for batch in trial.missing(number, wanted[trial])
        ]
        if not batches:
            return
        progress(0, len(batches))
        for done, (batch, result) in enumerate(self._workers.map(simulate, batches), 1):
            trial = trials[batch.cell]
            trial.add(batch, result)
            progress(done, len(batches))
            if trial.paths == wanted[trial]:
                yield trial
