"""A first, plain simulation: how long the loop takes to settle, and how it moves once it has."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lossyloop.channel.laws import Mask
from lossyloop.channel.link import Steps
from lossyloop.launch import activity
from lossyloop.plant.model import Array
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.risks.population import Population, is_replayed

PATHS = 256
FEWEST_ALIVE = 64
_FIRST_LOOK = 16
_SHORTEST_WATCH = 128
_ANCHORS = 16  # steps from which the later states are regressed on the state then
# The state at one look has forgotten that at the one before if that explains less of its variance
# than the first of these, and its quartiles have moved by less than the second times their range.
_REMEMBERED, _MOVED = 0.1, 0.3
_NEGLIGIBLE = 1e-9  # of the largest that a state has been
_RIDGE = 1e-4


class Regression(NamedTuple):
    """The best linear forecast in the working loop: x(t+lag) - mean = transition (x(t) - mean)."""

    transition: Array
    variances: Array  # of its error


@dataclass(frozen=True, eq=False)
class Pilot:
    last_change: int  # of the setpoint, among those that were waited for
    forgetting: int  # the step by which the loop has forgotten its start, as far as it was run
    settling: int  # a later one, by which its rare excursions have too
    has_settled: bool
    steps: int
    failed_at: Steps  # on each path, or 0
    staggered: Mask  # the paths that start elsewhere in a replayed record
    mean_state: Array
    state_covariance: Array
    mean_input: Array
    input_variances: Array
    # Of x(t+1) - A x(t) - B u(t): the noise, a load, and what the model leaves out.
    drift: Array
    covariance: Array
    regressions: list[Regression]


def run_pilot(
    scenario: Scenario, rng: np.random.Generator, earliest: int, latest: int, watched: Mask
) -> Pilot:
    """The `watched` states count as settled no sooner than step `earliest`, nor after `latest`."""
    interval = math.lcm(scenario.problem.interval, scenario.wiring.cycle)
    span = math.ceil(_FIRST_LOOK / interval) * interval
    latest = max(latest, earliest + 4 * span)
    run = _PlainRun(scenario, rng, most_steps=2 * latest - earliest + _SHORTEST_WATCH)
    run.run_to(earliest + span)
    has_settled = False
    while not has_settled and earliest + 4 * span <= latest:
        before = run.population.states.copy()
        span *= 2
        run.run_to(earliest + span)
        alive = run.alive
        # Where most paths fail so soon, what comes later hardly counts.
        has_settled = alive.sum() < FEWEST_ALIVE or _has_forgotten(
            before[alive], run.population.states[alive], watched, run.sizes
        )
    watch = _Watch(scenario, run, max(2 * span, _SHORTEST_WATCH))
    inputs = scenario.plant.inputs
    return Pilot(
        last_change=earliest,
        forgetting=earliest + span,
        settling=earliest + 2 * span,
        has_settled=bool(has_settled),
        steps=run.step,
        failed_at=run.failed_at,
        staggered=run.staggered,
        mean_state=watch.states.mean(scenario.plant.x0),
        state_covariance=watch.states.covariance(scenario.noise.covariance),
        mean_input=watch.inputs.mean(scenario.plant.resting_point.input),
        input_variances=np.diag(watch.inputs.covariance(np.zeros((inputs, inputs)))),
        drift=watch.residuals.mean(np.zeros(scenario.plant.states)),
        covariance=watch.residuals.covariance(scenario.noise.covariance),
        regressions=watch.regressions(),
    )


class _PlainRun:
    def __init__(self, scenario: Scenario, rng: np.random.Generator, most_steps: int) -> None:
        self._scenario, self._rng, self._most_steps = scenario, rng, most_steps
        self.population = Population(scenario, PATHS)
        self.staggered = np.zeros(PATHS, bool)
        self.staggered[::2] = is_replayed(scenario)
        for link in self.population.links:
            link.stagger(self.staggered, rng)
        self.failed_at = np.zeros(PATHS, np.int64)
        self.step = 0
        self.sizes = abs(scenario.plant.x0)  # the largest that each state has been

    @property
    def alive(self) -> Mask:
        return np.asarray(self.failed_at == 0)

    def run_to(self, step: int) -> None:
        while self.step < step:
            self.advance()

    def advance(self) -> Array:
        """Gives the applied inputs."""
        self.step += 1
        activity.advance(self.step, self._most_steps, "steps at most")
        if not self.alive.any():
            return np.zeros((PATHS, self._scenario.plant.inputs))
        population = self.population
        applied = population.advance_plainly(self._rng).applied
        fails = self.alive & (population.beyond_limits() | population.diverged())
        self.failed_at[fails] = self.step
        population.states[~self.alive] = self._scenario.plant.x0
        self.sizes = np.maximum(self.sizes, abs(population.states).max(axis=0))
        return applied


class _Moments:
    """Sums about the first sample, so that a large mean costs no digits."""

    def __init__(self, size: int) -> None:
        self.count = 0
        self._origin, self._sum = np.zeros((2, size))
        self._products = np.zeros((size, size))

    def add(self, samples: Array) -> None:
        if len(samples) and not self.count:
            self._origin = samples[0].copy()
        shifted = samples - self._origin
        self.count += len(samples)
        self._sum += shifted.sum(axis=0)
        self._products += shifted.T @ shifted

    def mean(self, otherwise: Array) -> Array:
        return self._origin + self._sum / self.count if self.count else otherwise

    def covariance(self, otherwise: Array) -> Array:
        if self.count < FEWEST_ALIVE:
            return otherwise
        shift = self._sum / self.count
        return np.asarray(self._products / self.count - np.outer(shift, shift))


class _Watch:
    """Follows the paths that are alive for `steps` more steps."""

    def __init__(self, scenario: Scenario, run: _PlainRun, steps: int) -> None:
        plant = scenario.plant
        self.states, self.residuals = _Moments(plant.states), _Moments(plant.states)
        self.inputs = _Moments(plant.inputs)
        lags = np.unique(np.geomspace(1, steps // 2, 2 * round(math.log2(steps))).round())
        self._pairs = {int(lag): _Moments(2 * plant.states) for lag in lags}
        anchors: dict[int, Array] = {}
        for step in range(steps):
            before = run.population.states.copy()
            if step < steps // 2 and step % (steps // (2 * _ANCHORS)) == 0:
                anchors[step] = before
            applied = run.advance()
            after, alive = run.population.states, run.alive
            self.states.add(before[alive])
            self.inputs.add(applied[alive])
            self.residuals.add((after - before @ plant.A.T - applied @ plant.B.T)[alive])
            for start, anchor in anchors.items():
                if step + 1 - start in self._pairs:
                    self._pairs[step + 1 - start].add(np.hstack([anchor, after])[alive])
        self._size = plant.states

    def regressions(self) -> list[Regression]:
        blank = np.zeros((2 * self._size, 2 * self._size))
        counted = (pair for pair in self._pairs.values() if pair.count >= FEWEST_ALIVE)
        return [_regression(pair.covariance(blank)) for pair in counted]


def precision(covariance: Array) -> Array:
    """The inverse of a covariance S, which may be singular: (S + ridge diag(S))^-1.

    It is taken of the correlations, so that the units of the variables do not matter.
    """
    stds = np.sqrt(np.maximum(np.diag(covariance), 0))
    stds = np.where(stds > 0, stds, 1.0)
    scales = np.outer(stds, stds)
    return np.asarray(np.linalg.inv(covariance / scales + _RIDGE * np.eye(len(stds))) / scales)


def _regression(covariance: Array) -> Regression:
    """Least squares of y on x, from the covariance (2n, 2n) of [x, y]: F = S_yx S_xx^-1.

    The error's variances are the diagonal of S_yy - F S_xy.
    """
    size = len(covariance) // 2
    across = covariance[size:, :size]
    transition = across @ precision(covariance[:size, :size])
    variances = np.diag(covariance)[size:] - (transition * across).sum(axis=1)
    return Regression(transition, np.maximum(variances, 0))


def _has_forgotten(before: Array, after: Array, watched: Mask, sizes: Array) -> bool:
    earlier, later = (np.quantile(states, [0.25, 0.5, 0.75], axis=0) for states in (before, after))
    changes = abs(after - before).max(axis=0)
    is_still = changes <= _NEGLIGIBLE * sizes
    has_moved = abs(later - earlier).max(axis=0) > _MOVED * (later[2] - later[0])
    covariance = np.cov(np.hstack([before, after]), rowvar=False)
    paths, size = before.shape
    # Even unrelated states explain a share of about size / paths.
    unexplained = _regression(covariance).variances * (paths - 1) / max(paths - 1 - size, 1)
    remembers = unexplained < (1 - _REMEMBERED) * np.diag(covariance)[size:]
    return not (watched & ~is_still & (has_moved | remembers)).any()
