"""The mean error E of the best estimate, from sensors with their own periods, losses and delays.

Given which samples have arrived, the Kalman filter that varies in time is the best. The mean of
its covariance has no closed form, so the covariance is run over random draws of the links, and the
mean is lowered by three standard errors. The covariance is convex in the information that arrives.
So it starts below its mean, from the steady filter that gets the same information evenly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lossyloop.actuator.buffer import Mask, Steps
from lossyloop.channel.exact import ExactSensorLink
from lossyloop.channel.laws import MarkovLoss
from lossyloop.channel.link import ANY_LAG, LinkModel
from lossyloop.controller.estimation.kalman import hidden_mode, steady_filter
from lossyloop.controller.estimation.sensing import Sensing
from lossyloop.controller.estimation.varying_gain import VaryingGain, stacked
from lossyloop.controller.splitting import UNIT_TOLERANCE
from lossyloop.controller.stability.arrivals import visited_losses
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.plant.sensor import Sensor
from lossyloop.study.analysis.bounds.costly_modes import without_free_states
from lossyloop.study.analysis.bounds.within_step import without_delay

_GROUPS = 16  # of paths, whose means give the standard error
_MOST_PATHS = 256
_STANDARD_ERRORS = 3
_PRECISION, _SETTLED = 1.5e-3, 1e-5  # of the cost: with random links, and with sure ones
_FIRST_STEPS, _LONGEST_CYCLE = 100, 5000
_MOST_WORK = 1e9  # multiplications: about a second
_CALL = 3e4  # the overhead of an update, in multiplications
_BATCH = 2**18  # entries of the covariances that are carried on at once

UNSETTLED = "the sensors' error varies so widely, or settles so slowly, that it was cut short"


@dataclass(frozen=True, eq=False)
class SensedPlant:
    plant: LinearPlant
    W: Array
    Q: Array
    M: Array  # an error costs tr(M E)
    floor: float  # the lower bound with the exact state

    def error(self, pairs: tuple[tuple[Sensing, LinkModel], ...]) -> tuple[float, Array, set[str]]:
        """With these sensors on these links: the bound; the covariance of what a step adds to the
        estimate; and why the bound may be loose.
        """
        # The wait for a sensor that triggers the controller counts on the commands' links.
        sensors = [
            replace(each, link=without_delay(link) if isinstance(link, ExactSensorLink) else link)
            for each, link in pairs
        ]
        if _is_unbounded(without_free_states(self.plant, self.Q).A, self.W, self.Q, sensors):
            return math.inf, self.W, set()
        seen = np.vstack([self.Q, *(each.sensor.C for each in sensors)])
        A, count = without_free_states(self.plant, seen).A, self.plant.core.states
        core = slice(count), slice(count)  # the inputs within a dead time are certain
        with np.errstate(all="ignore"):
            sampled = _SampledError(A[core], self.W[core], sensors, self.M[core])
            error, caveats = sampled.mean(self.floor)
            error = np.pad(error, (0, len(A) - count))
            cost = self.floor + float(np.sum(self.M * error))
            news = A @ error @ A.T + self.W - error
        return cost if math.isfinite(cost) else math.inf, news, caveats


def _is_unbounded(A: Array, W: Array, Q: Array, sensors: Sequence[Sensing]) -> bool:
    """Whether a noisy, costly mode outgrows the outages of the sensors that alone see it."""
    excused = [mode for mode in (hidden_mode(A.T, W), hidden_mode(A, Q)) if mode]
    least = max((abs(value) + UNIT_TOLERANCE for value, _ in excused), default=0.0)
    rates = np.array([_outage_rate(each.link) ** (1 / each.period) for each in sensors])
    is_dead = rates == 1
    for is_silent in (is_dead, rates > 0, *(np.diag(rates > 0) | is_dead)):
        seen = [
            each.sensor.C for each, silent in zip(sensors, is_silent, strict=True) if not silent
        ]
        if mode := hidden_mode(A, np.vstack([0 * A[:1], *seen])):
            size = max(abs(mode[0]), 1.0)
            if size > least and size**2 * rates[is_silent].prod() >= 1:
                return True
    return False


def _outage_rate(link: LinkModel) -> float:
    """A long outage of k packets has a chance of about its kth power."""
    if not link.effective_losses.mean_delivery:
        return 1.0
    if not isinstance(link.losses, MarkovLoss):
        return 0.0
    lose = visited_losses(LinkModel(link.losses)).loss_transition
    return min(float(abs(np.linalg.eigvals(lose)).max()), 1.0)


def _is_random(link: LinkModel) -> bool:
    loses = isinstance(link.losses, MarkovLoss) and 0 < link.losses.mean_delivery < 1
    return loses or bool(link.overtaking and (link.delays is None or link.reorder))


def _lags(link: LinkModel, packets: int, paths: int, rng: np.random.Generator) -> Steps:
    """(packet, path), with ANY_LAG for one that is lost. The draws of a group are stratified."""
    groups = min(_GROUPS, paths)
    members = paths // groups

    def uniform() -> Array:
        strata = rng.permuted(np.tile(np.arange(members), (packets, groups, 1)), axis=2)
        return np.reshape((strata + rng.random(strata.shape)) / members, (packets, paths))

    positions = np.arange(packets)[:, None]
    carried = np.broadcast_to(link.recorded_delivery(positions), (packets, paths))
    if isinstance(law := link.losses, MarkovLoss):
        states = np.zeros((packets, paths), int)
        if len(law.delivery) > 1:
            chances = np.tile(law.stationary, (paths, 1))
            for state, draws in zip(states, uniform(), strict=True):
                state[:] = (draws[:, None] >= chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
                chances = law.transition[state]
        carried = carried & (uniform() < law.delivery[states])
    timing = uniform()
    slot = link.slot_of(carried, np.array([timing, timing, timing, uniform()]), timing, positions)
    return np.where(slot.carried, slot.lag, ANY_LAG)


@dataclass(frozen=True, eq=False)
class _SampledError:
    A: Array
    W: Array
    sensors: Sequence[Sensing]
    weight: Array  # an error costs tr(weight E)

    def mean(self, floor: float) -> tuple[Array, set[str]]:
        """E, precise beside a cost of `floor`; and why it may be too low. Each round is longer."""
        rng = np.random.default_rng(0)
        P = np.tile(self._even_error(), (self._paths, 1, 1))
        cycle = math.lcm(*(each.period * each.link.period for each in self.sensors))
        cycle = min(cycle, _LONGEST_CYCLE)
        steps = cycle * math.ceil(_FIRST_STEPS / cycle)
        cost, work = -math.inf, 0.0
        while True:
            P, errors, spent = self._run(P, self._delays(steps, rng), steps, rng)
            costs = np.sum(errors * self.weight, axis=(1, 2))
            before, cost = cost, float(costs.mean())
            stderr = float(costs.std(ddof=1) / math.sqrt(_GROUPS)) if len(costs) > 1 else 0.0
            allowed = (_PRECISION if len(costs) > 1 else _SETTLED) * (cost + floor)
            is_settled = stderr <= allowed and cost - before <= allowed + _STANDARD_ERRORS * stderr
            work, steps = work + spent, 2 * steps
            if is_settled or work + 2 * spent > _MOST_WORK or not math.isfinite(cost):
                break
        share = max(1 - _STANDARD_ERRORS * stderr / cost, 0.0) if stderr else 1.0
        is_close = max(stderr, cost - before - _STANDARD_ERRORS * stderr) <= 0.01 * (cost + floor)
        return share * errors.mean(axis=0), set() if is_close else {UNSETTLED}

    def _even_error(self) -> Array:
        """With every sensor in every step, and its noise raised to match its rate of samples."""
        sensors = []
        for each in self.sensors:
            if share := min(each.repeats * each.link.markov_losses.mean_delivery, 1) / each.period:
                sensors.append(
                    Sensor(each.sensor.C[:, : len(self.A)], each.sensor.covariance / share)
                )
        is_seen = sensors and hidden_mode(self.A, stacked(sensors).C) is None
        steady = steady_filter(self.A, self.W, stacked(sensors)) if is_seen else None
        return steady.error if steady else np.zeros_like(self.A)

    @cached_property
    def _paths(self) -> int:
        if not any(_is_random(each.link) for each in self.sensors):
            return 1
        return _GROUPS * max(min(_MOST_PATHS, 30_000 // len(self.A) ** 2) // _GROUPS, 1)

    @cached_property
    def _filter(self) -> VaryingGain:
        gain = VaryingGain.of(self.A, self.W, self.W, [each.sensor for each in self.sensors])
        # An output that is certain already gets no gain.
        return replace(gain, variances=np.maximum(gain.variances, 1e-300))

    def _delays(self, steps: int, rng: np.random.Generator) -> Steps:
        """(step, path, sensor): how long after that step its sample is in. ANY_LAG for never."""
        steps += 2 * max(each.oldest_news for each in self.sensors)
        delays = np.full((steps, self._paths, len(self.sensors)), ANY_LAG)
        for number, sensing in enumerate(self.sensors):
            taken = delays[sensing.phase :: sensing.period, :, number]
            paths = self._paths if _is_random(sensing.link) else 1
            own = _lags(sensing.link, len(taken), paths, rng)
            for later in range(min(sensing.repeats, len(taken))):
                repeated = taken[: len(taken) - later]
                np.minimum(repeated, own[later:] + later * sensing.period, out=repeated)
        return delays

    def _run(
        self, P: Array, delays: Steps, steps: int, rng: np.random.Generator
    ) -> tuple[Array, Array, float]:
        """The covariances after so many steps, each group's mean error, and the work it took.

        P takes in every sample that ever arrives. The present estimate is that of `wait` steps
        ago, carried on with the samples that are in by now. That is done for a share of the paths.
        """
        wait = int(delays[delays < ANY_LAG].max(initial=0))
        groups = np.arange(len(P)).reshape(min(_GROUPS, len(P)), -1)
        members = math.ceil(groups.shape[1] / max(wait, 1))
        stride = max(_BATCH // (len(groups) * members * self.A.size), 1)
        total = np.zeros((len(groups), *self.A.shape))
        for first in range(0, steps, stride):
            times = np.arange(first, min(first + stride, steps))
            picks = rng.integers(groups.shape[1], size=(len(times), 1)) + np.arange(members)
            paths = groups[:, picks % groups.shape[1]].swapaxes(0, 1)  # (time, group, member)
            starts = []
            for time, picked in zip(times, paths, strict=True):
                P = self._step(P, delays[time] < ANY_LAG)
                starts.append(P[picked.ravel()])
            present = np.concatenate(starts)
            for ahead in range(1, wait + 1):
                is_in = delays[times[:, None, None] + ahead, paths] <= wait - ahead
                present = self._step(present, is_in.reshape(len(present), -1))
            total += present.reshape(*paths.shape, *self.A.shape).sum(axis=(0, 2))
        updates = 1 + sum(len(each.sensor.C) / each.period for each in self.sensors)
        covariances = len(P) + wait * len(groups) * members
        each_update = _CALL + covariances * self.A.size * (8 + len(self.A) / 10)
        return P, total / (steps * members), steps * updates * each_update

    def _step(self, P: Array, measured: Mask) -> Array:
        return self._filter.update(self._filter.predict(P), measured)[0]
