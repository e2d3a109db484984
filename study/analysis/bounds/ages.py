"""The age of information: how old the newest measurement is that the actuator acts on.

A link's *age* at a step is that of the newest packet that has arrived. The loop's age is the
command link's, plus the sensor link's at the step in which that command was sent.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from lossyloop.channel.laws import MarkovLoss, TraceLoss, bernoulli
from lossyloop.channel.link import LinkModel, Steps
from lossyloop.plant.model import Array

_DOUBLINGS = 40
# On a replay, rarer or longer chance outages are cut short, which can only lower the bound.
_RAREST = 1e-30
_OLDEST = 5000


def added_error(
    link: LinkModel,
    A: Array,
    innovation: Array,
    weight: Array,
    floor: float,
    terms: float = math.inf,
) -> Array | None:
    """The long-run sum over k >= 0 of Pr(age > k) A^k N A^k'. None if its cost is infinite.

    This is the covariance that the link's age adds to the estimation error, where N is
    `innovation`. All matrices are (states, states). It is summed until its cost, tr(weight sum),
    is settled beside `floor`; or else until it has about `terms` terms.
    """
    law = link.markov_losses
    within = np.cumsum(link.lag_chances)
    # silent[s] is Pr(age > k), given the link's state s at k steps ago.
    silent = np.ones(len(law.delivery))
    recent = np.zeros_like(innovation)
    with np.errstate(all="ignore"):
        for age in range(link.longest_lag):
            if age >= terms:
                return recent
            silent = law.extend_outage(silent, within[age])
            recent = recent + (law.stationary @ silent) * innovation
            innovation = A @ innovation @ A.T
        older = _outages(link.effective_losses, silent, A, innovation, weight, floor, terms)
    return None if older is None else recent + older


def _outages(
    law: MarkovLoss,
    silent: Array,
    A: Array,
    innovation: Array,
    weight: Array,
    floor: float,
    terms: float,
) -> Array | None:
    """The terms from the longest lag on. Each pass doubles their number, for every state."""
    lose = law.loss_transition
    covariance = (lose @ silent)[:, None, None] * innovation
    transition = A
    cost = 0.0
    for doubling in range(_DOUBLINGS):
        # Their product matters, so neither factor may overflow or vanish alone.
        scale = float(lose.max())
        if scale:
            lose = lose / scale
            transition = transition * math.sqrt(scale)
        covariance = covariance + transition @ np.tensordot(lose, covariance, 1) @ transition.T
        lose = lose @ lose
        transition = transition @ transition
        total = np.tensordot(law.stationary, covariance, 1)
        previous = cost
        cost = float(np.sum(total * weight))
        if not math.isfinite(cost):
            break
        # Noise may need a step for each of 500 states before it reaches the cost.
        settled = doubling > 8 and cost - previous <= 1e-13 * (cost + floor)
        if settled or 2 ** (doubling + 1) >= terms or not lose.any() or not transition.any():
            return total
    return None


class ReplayedAges:
    """The ages over a run in which a link replays its record. Step 0's state is known to all."""

    def __init__(self, commands: LinkModel, measurements: LinkModel, steps: int) -> None:
        self._commands = commands
        self._measurements = measurements
        self._steps = steps
        links = (commands, measurements)
        self._period = math.lcm(*(link.period for link in links))
        # After the first replay, one more stands for all later ones.
        self._settled = sum(link.period + link.longest_lag for link in links)
        self._places = np.arange(min(steps, self._settled + self._period))
        self._last_visits = self._places + self._period * (self._visits(steps) - 1)

    def older_than(self, spans: Sequence[tuple[int, int]]) -> Array:
        """Entry [i, k] is the expected number of steps in span i whose age exceeds k."""
        visits = [self._visits(end) - self._visits(first) for first, end in spans]
        counts = np.zeros((len(spans), 1))
        for ages, chances in self._loop_ages():
            missing = int(ages.max()) + 1 - counts.shape[1]
            if missing > 0:
                counts = np.pad(counts, ((0, 0), (0, missing)))
            for row, weights in zip(counts, visits, strict=True):
                row += np.bincount(ages, weights * chances, len(row))
        return np.cumsum(counts[:, ::-1], axis=1)[:, ::-1][:, 1:]

    def mean_ages(self) -> Array:
        """At each step of the run."""
        means = sum((ages * chances for ages, chances in self._loop_ages()), np.zeros(1))
        steps = np.arange(self._steps)
        return means[np.where(steps < self._settled, steps, self._settled_place(steps))]

    def _settled_place(self, steps: Steps) -> Steps:
        return self._settled + (steps - self._settled) % self._period

    def _visits(self, end: int) -> Steps:
        """How often each place comes up before step `end`."""
        places = self._places
        repeats = np.maximum((end - 1 - places) // self._period + 1, 0)
        return np.where(places < self._settled, places < end, repeats)

    def _loop_ages(self) -> Iterator[tuple[Steps, Array]]:
        for sensor_ages, sensor_chances in self._link_ages(self._measurements):
            for ages, chances in self._link_ages(self._commands):
                sent = self._places - ages
                sent = np.where(sent < 0, self._settled_place(sent), sent)
                yield ages + sensor_ages[sent], chances * sensor_chances[sent]

    def _link_ages(self, link: LinkModel) -> Iterator[tuple[Steps, Array]]:
        """An age for each place and its chance there, until the chances add up to 1."""
        places = self._places
        law = link.losses if isinstance(link.losses, MarkovLoss) else bernoulli(1)
        if law.mean_delivery == 1 and _is_timed_surely(link):
            yield self._sure_ages(link), np.ones(len(places))
            return
        silent = np.ones((len(places), len(law.delivery)))
        for age in range(_OLDEST + 1):
            arrived = link.arrived_within(places - age, age)[:, None]
            still_silent = law.extend_outage(silent, arrived)
            still_silent[self._last_visits <= age] = 0.0
            is_last = age == _OLDEST or still_silent.max() < _RAREST
            if is_last:
                still_silent[:] = 0.0
            chances = (silent - still_silent) @ law.stationary
            if chances.any():
                yield np.minimum(age, self._last_visits), chances
            if is_last:
                return
            silent = still_silent

    def _sure_ages(self, link: LinkModel) -> Steps:
        places = self._places
        lags = np.full(len(places), link.shortest_lag)
        if link.delays is not None:
            lags = link.lag_of(link.replayed_transit(places))
        used = link.recorded_delivery(places) & (lags <= link.usable_lag)
        used &= places + lags < len(places)
        newest = np.zeros_like(places)
        np.maximum.at(newest, (places + lags)[used], places[used])
        return places - np.maximum.accumulate(newest)


def _is_timed_surely(link: LinkModel) -> bool:
    """On a trace that uses no late packet, those that are late by chance count as delivered."""
    if link.delays is not None:
        return not link.reorder
    if isinstance(link.losses, TraceLoss) and not link.longest_lag:
        return True
    return link.shortest_lag == link.longest_lag and link.punctuality == 1
