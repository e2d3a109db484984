"""Importance functions: how near each path is to failure. Splitting uses only their order."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from lossyloop.channel.link import LinkModel, Steps
from lossyloop.controller.riccati import lqr_gain, riccati
from lossyloop.plant.model import Array
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.risks.links import outage_table
from lossyloop.study.risks.pilot import Pilot
from lossyloop.study.risks.population import Population
from lossyloop.study.risks.steering import barriers
from lossyloop.study.risks.steering.barriers import Barriers

LEVELS = 256
_LONGEST_OUTAGE = 1024
_RAREST_OUTAGE = 1e-60
_MOST_GROWTH = 1e15  # over an outage
_MOST_BARRIERS = 160
_MOST_ROUTES = 64  # of one link, that are evaluated on every path
_LEAST_LOG_SHARE = -5  # that such a route has of the likeliest one's chance, on some path
_REVIEW_STEPS, _REVIEW_PATHS = 8, 24  # how often those are chosen anew, and on how many paths
_MODE_WEIGHT = 4  # in a margin: a mode's share foretells more than a state's
_BLUR = 1e-3  # of a barrier's level: the least standard deviation that a forecast is given


Logs = NDArray[np.float32]  # half the bytes take half the time, and an order needs few digits


class ImportanceFunction(Protocol):
    levels: Array  # rising values of it, on the way to failure

    def __call__(self, population: Population) -> Array: ...


class _Outage(NamedTuple):
    """How the plant drifts while one link is out."""

    link: int
    blind_steps: int  # for which nothing can be done even if the link is not out
    # (path, state) and (path, step, input), as deviations. The last input goes on for ever.
    start: Callable[[Population], Array]
    inputs: Callable[[Population], Array]
    # Of x(t+1) = A x + B u, in which the other links keep their loops closed.
    A: Array
    B: Array
    period: int = 1  # the steps between its packets


class Forecast:
    """The logarithm of a rough chance of failing soon: a sum over routes.

    A route is an outage of one link for some number of steps, and then a barrier. Its chance is
    that of the outage, given the link's state, times a Gaussian tail. The mean of that Gaussian
    follows from the state and from the inputs that the actuator is committed to.
    """

    levels = -np.geomspace(1e6, 1, LEVELS)

    def __init__(self, scenario: Scenario, pilot: Pilot) -> None:
        self._scenario, self._pilot = scenario, pilot
        self._families: list[_Routes] = []
        self._latest: Array | None = None

    def __call__(self, population: Population) -> Array:
        step = population.step
        if not step:
            return np.full(len(population.states), -np.inf)
        if not self._families:
            # The first packets have now shown how long a plan is.
            outages = _outages(self._scenario, self._pilot)
            self._families = [
                _Routes(self._scenario, self._pilot, each, population) for each in outages
            ]
        if step % _REVIEW_STEPS == 1:
            self._review(population)
        chances = [_log_sum(family.log_chances(population)) for family in self._families]
        self._latest = np.asarray(np.logaddexp.reduce(chances))
        return self._latest

    def _review(self, population: Population) -> None:
        """Keep the routes that matter on some paths, chosen from the nearest to the furthest."""
        count = len(population.states)
        order = np.arange(count) if self._latest is None else np.argsort(self._latest)
        paths = order[np.linspace(0, count - 1, _REVIEW_PATHS).astype(int)]
        for family in self._families:
            family.review(population, paths)


class _Routes:
    """Of one link. A route's shortfall, in standard deviations, is affine in a path's features."""

    def __init__(
        self, scenario: Scenario, pilot: Pilot, outage: _Outage, population: Population
    ) -> None:
        self._outage = outage
        model = population.links[outage.link].model
        self._table = outage_table(model, _LONGEST_OUTAGE)
        lengths = _outage_lengths(outage, model, self._table)
        plan_length = outage.inputs(population).shape[1]
        drifts = _drifts(scenario, pilot, outage, lengths, plan_length)
        at_rest = np.log(model.effective_losses.stationary @ self._table[:, lengths])
        ends = _likeliest_barriers(scenario, pilot, drifts, at_rest)
        stds, shortfalls = _shortfalls(ends, drifts)
        slopes = np.einsum("bi,kif->kbf", ends.rows, drifts.transitions) / stds[:, :, None]
        # The last feature is 1.
        laws = np.concatenate([-slopes, shortfalls[:, :, None]], axis=2)
        self._laws = laws.reshape(-1, laws.shape[2])
        self._lengths = np.repeat(lengths, len(ends.levels))
        self._kept = np.arange(len(self._lengths))

    def review(self, population: Population, paths: Steps) -> None:
        chances = self._log_chances(population, paths, slice(None))
        shares = (chances - chances.max(axis=0)).max(axis=1)
        best = np.argsort(-shares, kind="stable")[:_MOST_ROUTES]
        self._kept = best[~(shares[best] < _LEAST_LOG_SHARE)]

    def log_chances(self, population: Population) -> Logs:
        """(route, path)."""
        return self._log_chances(population, slice(None), self._kept)

    def _log_chances(
        self, population: Population, paths: Steps | slice, routes: Steps | slice
    ) -> Logs:
        start = self._outage.start(population)[paths]
        inputs = self._outage.inputs(population)[paths].reshape(len(start), -1)
        features = np.hstack([start, inputs, np.ones((len(start), 1))])
        chances = _log_tail(self._laws[routes] @ features.T)
        link = population.links[self._outage.link]
        chances += link.outage_log_chances(self._lengths[routes], self._table, paths).T
        return chances


class Margin:
    """The share of the way to a limit or to a point of no return.

    It knows nothing of the noise or of the controller. An unstable mode is measured by what the
    committed inputs leave of it, and by how far the outage that is to be expected lets it grow.
    """

    levels = np.geomspace(1e-4, 10, LEVELS)

    def __init__(self, scenario: Scenario, pilot: Pilot) -> None:
        plant = scenario.plant
        self._plant, self._pilot = plant, pilot
        self._rows = barriers.share_rows(plant, pilot)
        self._modes = barriers.unstable_modes(plant)
        self._growth = np.log(max((abs(value) for value, _ in self._modes), default=1.0))
        deliveries = [link.effective_losses.mean_delivery for link in scenario.command_links]
        self._poorest = int(np.argmin(deliveries))
        self._table = outage_table(scenario.command_links[self._poorest], _LONGEST_OUTAGE // 16)
        # A mode counts by the first barrier that it would meet if it grew alone.
        values, vectors = np.linalg.eig(plant.A)
        self._scales = []
        for value, sides in self._modes:
            shape = vectors[:, abs(values - value).argmin()]
            overlap = max(abs(sides[0] @ shape), np.finfo(float).eps)
            self._scales.append(abs(self._rows @ shape).max() / overlap * (2 if value.imag else 1))

    def __call__(self, population: Population) -> Array:
        deviations = population.states - self._pilot.mean_state
        inputs = population.committed_inputs - self._pilot.mean_input
        shares = (deviations @ self._rows.T).max(axis=1)
        for (value, sides), scale in zip(self._modes, self._scales, strict=True):
            discounts = value ** -np.arange(1.0, inputs.shape[1] + 1)
            left = deviations @ sides[0] + (inputs @ (sides[0] @ self._plant.B)) @ discounts
            unseen = abs(population.estimation_error @ sides[0])
            shares = shares + scale * np.maximum(abs(left), unseen) * _MODE_WEIGHT
        lengths = np.arange(1, self._table.shape[1])
        link = population.links[self._poorest]
        outage = np.exp(link.outage_log_chances(lengths, self._table, slice(None)))
        return np.asarray(shares * np.exp(self._growth * outage.sum(axis=1)))


IMPORTANCE_FUNCTIONS: dict[str, Callable[[Scenario, Pilot], ImportanceFunction]] = {
    "forecast": Forecast,
    "margin": Margin,
}


class _Drifts(NamedTuple):
    """x - mean after each outage is transitions @ features + offsets, plus the noise."""

    transitions: Array
    offsets: Array
    covariances: Array


def _outages(scenario: Scenario, pilot: Pilot) -> list[_Outage]:
    def states(population: Population) -> Array:
        return population.states - pilot.mean_state

    def committed(population: Population) -> Array:
        return population.committed_inputs - pilot.mean_input

    def held(population: Population) -> Array:
        return (population.commands - pilot.mean_input)[:, None]

    def unseen(population: Population) -> Array:
        return population.estimation_error

    def usual(population: Population) -> Array:
        return np.zeros((len(population.states), 1, scenario.plant.inputs))

    plant, setting = scenario.plant, scenario.setting
    A, B, K = plant.A, plant.B, _regulator_gain(scenario)
    outages: list[_Outage] = []
    for inputs, link in zip(setting.inputs, scenario.command_links, strict=True):
        own = B * np.isin(np.arange(plant.inputs), inputs)
        lag = link.lag_quantile(0.5)
        outages.append(_Outage(len(outages), lag, states, committed, A - (B - own) @ K, own))
    lag = max(outage.blind_steps for outage in outages)
    owners = np.repeat(range(len(setting.sensors)), [len(s.sensor.C) for s in setting.sensors])
    for number, sensing in enumerate(setting.sensors):
        if setting.kalman is None or (scenario.wiring.direct and not sensing.kalman):
            # A law without a filter goes on acting on its last measurement.
            outages.append(_Outage(len(outages), lag, states, held, A, B, sensing.period))
            continue
        corrected = A - A @ (setting.kalman.gain * (owners != number)) @ setting.sensor.C
        blind = lag + sensing.link.lag_quantile(0.5) + sensing.period // 2
        outages.append(_Outage(len(outages), blind, unseen, usual, corrected, B, sensing.period))
    return outages


def _regulator_gain(scenario: Scenario) -> Array:
    """LQR stands in for whatever the actuators do whose links are not out."""
    A, B, R = scenario.plant.A, scenario.plant.B, scenario.weight("R")
    P = riccati(A, B, scenario.weight("Q"), R) if len(scenario.actuators) > 1 else None
    return np.zeros_like(B.T) if P is None else lqr_gain(A, B, R, P)


def _outage_lengths(outage: _Outage, model: LinkModel, table: Array) -> Steps:
    """Every length up to 48, and then ever fewer."""
    lengths = np.unique(np.r_[np.arange(48), np.geomspace(48, _LONGEST_OUTAGE, 48).astype(int)])
    radius = max(abs(np.linalg.eigvals(outage.A)).max(), 1.0)
    steps = lengths * outage.period
    is_possible = model.effective_losses.stationary @ table[:, lengths] > _RAREST_OUTAGE
    is_followed = (steps <= _LONGEST_OUTAGE) & (steps * np.log(radius) < np.log(_MOST_GROWTH))
    return np.asarray(lengths[is_possible & is_followed])


def _drifts(
    scenario: Scenario, pilot: Pilot, outage: _Outage, lengths: Steps, plan_length: int
) -> _Drifts:
    """Open loop, x(t+1) = A x + B u + w. The features are x(0) and the planned inputs.

    The transitions are (outage, state, feature), and a covariance follows P <- A P A' + W.
    """
    plant, A, B = scenario.plant, outage.A, outage.B
    size, inputs = B.shape
    steps = lengths * outage.period + outage.blind_steps
    unrest = (
        plant.A @ pilot.mean_state + plant.B @ pilot.mean_input + pilot.drift - pilot.mean_state
    )
    transition = np.eye(size, size + plan_length * inputs)
    offset, covariance = np.zeros(size), np.zeros((size, size))
    wanted, found = set(steps.tolist()), []
    for step in range(max(wanted) + 1):
        if step in wanted:
            found.append((transition, offset, covariance))
        first = size + min(step, plan_length - 1) * inputs
        transition = A @ transition
        transition[:, first : first + inputs] += B
        offset = A @ offset + unrest
        covariance = A @ covariance @ A.T + pilot.covariance
    return _Drifts(*map(np.array, zip(*found, strict=True)))


def _likeliest_barriers(
    scenario: Scenario, pilot: Pilot, drifts: _Drifts, outage_log_chances: Array
) -> Barriers:
    """The limits, and of the other barriers those that a loop at rest is likeliest to meet."""
    plant = scenario.plant
    kinds = (barriers.points_of_no_return, barriers.overshoots, barriers.brakings)
    others = Barriers.joined([kind(plant, pilot) for kind in kinds])
    _, shortfalls = _shortfalls(others, drifts)
    chances = (_log_tail(shortfalls) + outage_log_chances[:, None]).max(axis=0)
    likeliest = np.argsort(-chances, kind="stable")[:_MOST_BARRIERS]
    return Barriers.joined([barriers.limits(plant, pilot), others.where(likeliest)])


def _shortfalls(ends: Barriers, drifts: _Drifts) -> tuple[Array, Array]:
    """(outage, barrier): the standard deviation, and by how many a loop at rest falls short."""
    variances = ((ends.rows @ drifts.covariances) * ends.rows).sum(axis=2) + ends.variances
    stds = np.sqrt(np.maximum(variances, 0) + (_BLUR * ends.levels) ** 2)
    stds = np.where(stds > 0, stds, 1.0)
    return stds, (ends.levels - drifts.offsets @ ends.rows.T) / stds


def _log_tail(shortfalls: Array) -> Logs:
    """Roughly that of a standard normal variable. It goes on rising where that would level off."""
    beyond = np.clip(shortfalls, -1 / _BLUR, 1e9).astype(np.float32)
    logs = np.maximum(beyond + 1, 0)
    logs *= logs
    logs *= -0.45
    beyond *= _BLUR
    logs -= beyond
    return np.asarray(logs)


def _log_sum(logs: Logs) -> Array:
    """Over axis 0. It overwrites `logs`."""
    largest = logs.max(axis=0)
    logs -= largest
    np.maximum(logs, -50, out=logs)  # smaller numbers are slow
    return np.asarray(largest + np.log(np.exp(logs, out=logs).sum(axis=0), dtype=float))
