"""One population of weighted paths, from x0 on. Replicas are independent of each other.

A path that fails is not started again: its weight is lost, and its place goes to a clone. So the
weight that fails in a step is an unbiased estimate of the chance of a first failure in that step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from lossyloop.channel.laws import Mask
from lossyloop.channel.link import Steps
from lossyloop.plant.model import Array
from lossyloop.scenario.resolved import PackedScenario, Scenario, unpack
from lossyloop.study.risks.pilot import Pilot
from lossyloop.study.risks.population import Population, StepRecord
from lossyloop.study.risks.resampling import Offspring, places_for, resample
from lossyloop.study.risks.steering import barriers
from lossyloop.study.risks.steering.combining import MahalanobisDistance, combined_importance
from lossyloop.study.risks.steering.importance import IMPORTANCE_FUNCTIONS, LEVELS, Margin
from lossyloop.study.risks.steering.shocks import Shocks, telling_directions
from lossyloop.study.risks.traces import FailureTrace, TraceSampler

_LEAST_SURVIVAL = 1e-40  # a replica ends below this chance
SHARES = np.geomspace(4e-4, 0.95, LEVELS)  # of the way from the mean state to a limit
_FLOOR = 0.5  # of the recent rate of failure. Nearer paths than that are not worth splitting
_MEMORY = 50  # steps, of that rate
_STREAM = 2**32 - 1  # in the place of a path's number, so that no sweep's path shares a stream


class Timeline(NamedTuple):
    """A warm-up, and then a window in which the loop is taken to fail at its lasting rate."""

    warmup: int
    window: int
    cycle: int  # the window holds a whole number of these
    mission: int

    @property
    def steps(self) -> int:
        return self.warmup + self.window

    def mission_counts(self) -> Array:
        """For how many of the mission's steps each step stands, as the window repeats."""
        steps = np.arange(self.steps)
        repeats = np.ceil((float(self.mission) - steps) / self.window).clip(min=0)
        return np.where(steps < self.warmup, steps < self.mission, repeats)


@dataclass(frozen=True, eq=False)
class Replica:
    """A piece of work. It carries all that a worker needs."""

    scenario: PackedScenario
    number: int
    paths: int
    importance: str
    timeline: Timeline
    pilot: Pilot
    rarest: float  # no smaller chance in a step is sought


class Tally(NamedTuple):
    survival: Array  # the chance that there is no failure through each step, from step 0 on
    failures: Array  # that the first one comes in each step, from step 1 on
    diverged: float  # the part of the failures that crossed no limit
    # (scale, level): the weight beyond each level, summed over the window's steps and over the
    # mission's. One scale is the state's, and one the importance. A failure has passed all levels.
    window_levels: Array
    mission_levels: Array
    early_trace: FailureTrace | None  # of the warm-up
    late_trace: FailureTrace | None


def generator(scenario: Scenario, *place: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(scenario.seed, spawn_key=(_STREAM, *place)))


def simulate(replica: Replica) -> Tally:
    with threadpool_limits(1), np.errstate(over="ignore", invalid="ignore"):
        return _simulate(unpack(replica.scenario), replica)


def _simulate(scenario: Scenario, replica: Replica) -> Tally:
    timeline = replica.timeline
    splitter = _Splitter(scenario, replica)
    sampler = TraceSampler(generator(scenario, replica.number, 1))
    sides = barriers.limits(scenario.plant, replica.pilot)
    ways = sides.rows.T / sides.levels
    survival, failures = np.zeros(timeline.steps + 1), np.zeros(timeline.steps)
    survival[0] = 1.0
    window_levels, mission_levels = np.zeros((2, 2, LEVELS))
    diverged, early_trace = 0.0, None
    for step, mission_count in enumerate(timeline.mission_counts()):
        parents, moment = splitter.advance()
        population, weights = splitter.population, splitter.weights * survival[step]
        crossed = population.beyond_limits()
        failed = crossed | population.diverged()
        failures[step] = weights[failed].sum()
        diverged += weights[failed & ~crossed].sum()
        sampler.record(parents, moment, population.states, weights * failed)
        shares = ((population.states - replica.pilot.mean_state) @ ways).max(axis=1)
        scales = ((SHARES, shares), (splitter.importance.levels, splitter.parents_importance))
        beyond = np.array(
            [
                _beyond(levels, np.where(failed, np.inf, values), weights)
                for levels, values in scales
            ]
        )
        mission_levels += mission_count * beyond
        if step >= timeline.warmup:
            window_levels += beyond
        if step == timeline.warmup - 1:
            early_trace = sampler.take()
        left = survival[step] * splitter.remove(failed)
        if left < _LEAST_SURVIVAL:
            break
        survival[step + 1] = left
    late_trace = sampler.take()
    if not survival[timeline.warmup]:
        early_trace, late_trace = early_trace or late_trace, None
    return Tally(
        survival, failures, diverged, window_levels, mission_levels, early_trace, late_trace
    )


class _Splitter:
    """The weights sum to 1: they are those of the paths, given that none has failed."""

    def __init__(self, scenario: Scenario, replica: Replica) -> None:
        paths, pilot = replica.paths, replica.pilot
        self.population = Population(scenario, paths)
        self.weights = np.full(paths, 1 / paths)
        self._rng = generator(scenario, replica.number, 0)
        self.importance = IMPORTANCE_FUNCTIONS[replica.importance](scenario, pilot)
        self._backups: list[Callable[[Population], Array]] = [MahalanobisDistance(pilot)]
        if not isinstance(self.importance, Margin):
            self._backups.append(Margin(scenario, pilot))
        self.parents_importance = np.zeros(paths)  # before the latest step
        self._rarest = replica.rarest
        self._shocks = Shocks(telling_directions(scenario, pilot, self.population.normals))
        self._mean_state = pilot.mean_state
        self._recent_rate = 0.0

    def advance(self) -> tuple[Steps, StepRecord]:
        """Split and merge, and then take a step. Gives the parent of each path too."""
        population, rng = self.population, self._rng
        floor = max(_FLOOR * self._recent_rate, self._rarest)
        importance = self.importance(population)
        order = combined_importance(
            [importance, *(backup(population) for backup in self._backups)], self.weights
        )
        offspring = self._offspring(order, floor)
        normals, weights = self._shocks.draw(offspring.weights, rng)
        at_place = np.argsort(places_for(offspring.parents))
        parents = offspring.parents[at_place]
        children = np.flatnonzero(parents != np.arange(len(parents)))
        population.clone(parents[children], children)
        self.weights, self.parents_importance = weights[at_place], importance[parents]
        return parents, population.advance(offspring.lost[at_place], normals[at_place], rng)

    def _offspring(self, order: Array, floor: float) -> Offspring:
        chances, rng = self.population.loss_chances(), self._rng
        split = self.population.links_to_split(chances, rng)
        if split is None:
            return resample(self.weights, order, chances, floor, rng)
        offspring = resample(self.weights, order, np.take_along_axis(chances, split, 1), floor, rng)
        lost = rng.random(chances.shape) < chances[offspring.parents]
        np.put_along_axis(lost, split[offspring.parents], offspring.lost, axis=1)
        return offspring._replace(lost=lost)

    def remove(self, failed: Mask) -> float:
        """Gives the share of the weight that is left."""
        rate = float(self.weights[failed].sum())
        self._recent_rate += (rate - self._recent_rate) / _MEMORY
        self.weights[failed] = 0.0
        self.population.states[failed] = self._mean_state  # so that every importance is a number
        left = float(self.weights.sum())
        if left:
            self.weights /= left
        return 1 - rate if rate < 0.5 else left


def _beyond(levels: Array, values: Array, weights: Array) -> Array:
    passed = np.searchsorted(levels, values, side="right")
    between = np.bincount(passed, weights, len(levels) + 1)
    return np.cumsum(between[::-1], dtype=float)[::-1][1:]
