"""The link as a whole: a loss law, delay, duplicates, reordering and the ACK path."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lossyloop.channel.distribution import Distribution
from lossyloop.channel.laws import BLOCK, Array, LossLaw, MarkovLoss, Mask, TraceLoss, bernoulli

Steps = NDArray[np.int64]
Purpose = Literal["loss", "ack", "timing"]
Streams = Callable[[Purpose], Sequence[np.random.Generator]]  # gives one for each path

ANY_LAG = 10**9
_GRID = 1000
_MANY_PATHS = 100
_LONG_OUTAGE = 60  # steps
ROUNDING = 1e-9  # of a step: 0.06 s is three steps of 0.02 s, though the quotient is a bit less


class Slot(NamedTuple):
    """What befalls one step's packet and its ACK, on each path. Times are in steps."""

    carried: Mask
    transit: Array
    lag: Steps  # the packet takes effect so many steps after its own
    duplicated: Mask
    ack_carried: Mask
    ack_transit: Array
    ack_lag: Steps  # the ACK misses so many of the controller's next steps


@dataclass(frozen=True, eq=False)
class LinkModel:
    losses: LossLaw
    ack_delivery: float = 1.0
    delay: float = 0.0  # one way, in steps
    jitter: float = 0.0  # a transit is uniform on delay +- jitter, and never negative
    duplicate: float = 0.0
    reorder: float = 0.0  # the chance of being held back for one more step
    usable_lag: int = 0  # the receiver drops a packet with a longer lag
    on_ticks: bool = False  # the receiver acts only as a step starts, so a transit rounds up
    # Recorded transits in steps, NaN for a lost packet. They take the place of delay and jitter.
    delays: Array | None = None
    phase: float = 0.0  # under exact timing, the receiver's steps begin so long after a sample
    # Independent transits in steps, to which `delay` is added. They take the place of jitter.
    histogram: Distribution | None = None

    @property
    def is_replayed(self) -> bool:
        """Whether a slot depends on its position, the number of steps since the link started."""
        return self.delays is not None or isinstance(self.losses, TraceLoss)

    @property
    def period(self) -> int:
        """The steps after which the records repeat."""
        losses = len(self.losses.pattern) if isinstance(self.losses, TraceLoss) else 1
        return math.lcm(losses, 1 if self.delays is None else len(self.delays))

    @property
    def cycle(self) -> int:
        """The same, but 1 for a record that has neither losses nor delays to repeat."""
        return 1 if self.delays is None and self.losses.independent else self.period

    def recorded_delivery(self, positions: Steps) -> Mask:
        """False where a record has the packet lost."""
        delivered = np.ones(positions.shape, bool)
        if isinstance(self.losses, TraceLoss):
            delivered &= self.losses.pattern[positions % len(self.losses.pattern)]
        if self.delays is not None:
            delivered &= ~np.isnan(self.delays[positions % len(self.delays)])
        return delivered

    def replayed_transit(self, positions: Steps) -> Array:
        """A lost packet has that of the last delivered one, which its step's ACK then takes."""
        return self._filled_delays[positions % len(self._filled_delays)]

    @cached_property
    def _filled_delays(self) -> Array:
        assert self.delays is not None
        delivered = np.flatnonzero(~np.isnan(self.delays))
        if not len(delivered):
            return np.zeros(len(self.delays))
        latest = np.searchsorted(delivered, np.arange(len(self.delays)), side="right") - 1
        return self.delays[delivered[latest]]

    @cached_property
    def transits(self) -> Distribution:
        """Without any hold for reordering. An even grid stands for the jitter."""
        if self.histogram is not None:
            return self.histogram.shifted(self.delay)
        if self.delays is None:
            return Distribution.of(self._transit((np.arange(_GRID) + 0.5) / _GRID))
        delivered = self.delays[~np.isnan(self.delays)]
        return Distribution.of(delivered if len(delivered) else 0.0)

    @property
    def has_fixed_transit(self) -> bool:
        """Whether every packet takes `delay`."""
        varies = self.jitter or self.reorder or self.histogram is not None
        return not varies and self.delays is None

    @property
    def has_fixed_ack_lag(self) -> bool:
        return self.has_fixed_transit or not self.longest_ack_lag

    @property
    def shortest_transit(self) -> float:
        return max(self.delay - self.jitter, 0) if self.jitter else self.transits.shortest

    @cached_property
    def longest_transit(self) -> float:
        return self.delay + self.jitter if self.jitter else self.transits.longest

    def lag_of(self, transit: Array | float) -> Steps:
        capped = np.minimum(transit, ANY_LAG)
        whole = np.ceil(capped - ROUNDING) if self.on_ticks else np.floor(capped + ROUNDING)
        return np.asarray(whole, np.int64)

    @cached_property
    def lag_chances(self) -> Array:
        """Of each usable lag from 0 on, for a packet that is not lost. The last is not 0."""
        longest = min(int(self.lag_of(self.longest_transit)) + 1, self.usable_lag)
        lags = np.arange(longest + 1)
        if self.jitter:
            ends = lags if self.on_ticks else lags + 1
            within = np.clip((ends - self.delay + self.jitter) / (2 * self.jitter), 0.0, 1.0)
            within[within < ROUNDING] = 0.0
            within[within > 1 - ROUNDING] = 1.0
            direct = np.diff(within, prepend=0.0)
        else:
            each = np.minimum(self.lag_of(self.transits.values), longest + 1)
            direct = np.bincount(each, self.transits.chances, longest + 2)[:-1].astype(float)
        chances = direct * (1 - self.reorder)
        chances[1:] += direct[:-1] * self.reorder
        return np.asarray(np.trim_zeros(chances, "b") if chances.any() else chances[:1])

    def arrived_by(self, times: Array) -> Array:
        """The chance that a packet which is not lost takes no longer than each of `times`."""

        def direct(times: Array) -> Array:
            if self.jitter:
                share = np.clip((times - self.delay + self.jitter) / (2 * self.jitter), 0, 1)
                return np.where(times < -ROUNDING, 0.0, share)
            within = np.r_[0.0, np.cumsum(self.transits.chances)]
            return np.asarray(within[np.searchsorted(self.transits.values, times + ROUNDING)])

        return (1 - self.reorder) * direct(times) + self.reorder * direct(times - 1)

    def arrived_within(self, positions: Steps, age: int) -> Array:
        """The chance that a position's packet is in use after `age` steps, random losses aside."""
        age = min(age, self.longest_lag)
        chances: Array | float = float(self.lag_chances[: age + 1].sum())
        if self.delays is not None:
            lags = self.lag_of(self.replayed_transit(positions))
            chances = np.where(lags == age, 1 - self.reorder, lags < age)
        elif age == self.longest_lag:
            chances = self.punctuality
        return np.asarray(self.recorded_delivery(positions) * chances)

    @property
    def shortest_lag(self) -> int:
        return int(np.argmax(self.lag_chances > 0))

    @property
    def longest_lag(self) -> int:
        """Of the packets that are used."""
        return len(self.lag_chances) - 1

    @property
    def overtaking(self) -> int:
        """How many later packets can arrive before a packet."""
        return self.longest_lag - self.shortest_lag

    @property
    def longest_needed_lag(self) -> int:
        """The same, without a record's stragglers, which newer packets overtake."""
        if self.delays is None:
            return self.longest_lag
        positions = np.arange(self.period + self.longest_lag + 2)
        lags = self.lag_of(self.replayed_transit(positions))
        arrivals = np.where(self.recorded_delivery(positions), positions + lags, ANY_LAG)
        first_from_here_on = np.minimum.accumulate(arrivals[::-1])[::-1]
        waits = (first_from_here_on - positions)[: self.period]
        return min(int(waits.max()) + (self.reorder > 0), self.longest_lag)

    def lag_quantile(self, share: float) -> int:
        """The lag within which that share of the usable packets arrive."""
        within = np.cumsum(self.lag_chances)
        return int(np.argmax(within >= share * within[-1] - ROUNDING))

    @property
    def longest_ack_lag(self) -> int:
        transit = self.longest_transit
        return math.floor(self._answered_after(transit + (self.reorder > 0)) + transit)

    @property
    def punctuality(self) -> float:
        """The chance that a packet that is not lost comes in time to be used."""
        total = float(self.lag_chances.sum())
        return 1.0 if total > 1 - 1e-12 else total

    @property
    def reliable_acks(self) -> bool:
        """Whether the controller learns each packet's fate before its next step."""
        return self.ack_delivery == 1 and not self.longest_ack_lag and not self.longest_lag

    @property
    def loses_independently(self) -> bool:
        """Whether the packets that are lost, or dropped as late, follow no pattern."""
        if self.delays is not None and (np.isnan(self.delays).any() or self.punctuality < 1):
            return False
        return self.losses.independent

    @cached_property
    def markov_losses(self) -> MarkovLoss:
        """A record stands in by its mean."""
        law = self.losses
        recorded = float(self.recorded_delivery(np.arange(self.period)).mean())
        return law.thinned(recorded) if isinstance(law, MarkovLoss) else bernoulli(recorded)

    @property
    def effective_losses(self) -> MarkovLoss:
        """Losses with the packets that come too late counted in."""
        return self.markov_losses.thinned(self.punctuality)

    def longest_outage(self, chance: float, most: int) -> int:
        """The number of losses in a row that is no likelier than `chance`, but at most `most`.

        The longest in a record counts however rare it is, since every replay meets it.
        """
        arrivals = np.flatnonzero(self.recorded_delivery(np.arange(self.period)))
        if not len(arrivals):
            return most
        recorded = int(np.diff(arrivals, append=arrivals[0] + self.period).max()) - 1
        law = self.effective_losses
        chances = np.ones(len(law.delivery))
        for length in range(most):
            chances = law.extend_outage(chances)
            if law.stationary @ chances <= chance and length >= recorded:
                return length
        return most

    @cached_property
    def age_chances(self) -> Array:
        """That the newest packet to have arrived is 0, 1, 2, ... steps old, up to a long outage."""
        law, within = self.markov_losses, np.cumsum(self.lag_chances)
        ages = np.arange(self.longest_lag + _LONG_OUTAGE)
        older = law.outage_chances(within[np.minimum(ages, self.longest_lag)]) @ law.stationary
        return -np.diff(older)

    def used_for(self, share: float) -> "LinkModel":
        """As if the steps in which nothing is sent were picked by chance, and were losses."""
        return self if share == 1 else replace(self, losses=self._thinned_losses(share))

    def _thinned_losses(self, survival: float) -> MarkovLoss:
        law = self.losses
        markov = law if isinstance(law, MarkovLoss) else bernoulli(law.mean_delivery)
        return markov.thinned(survival)

    def slots(self, streams: Streams) -> Iterator[Slot]:
        """One slot a step, drawn whether or not anything is sent."""
        losses = [self.losses.blocks(rng) for rng in streams("loss")]
        is_timed = self.jitter or self.duplicate or self.reorder or self.histogram is not None
        timings = streams("timing") if is_timed else ()
        acks = streams("ack") if self.ack_delivery < 1 else ()
        for first in itertools.count(0, BLOCK):
            carried = np.stack([next(blocks) for blocks in losses], axis=-1)
            timing_draws, ack_draws = np.zeros((4, *carried.shape)), np.zeros(carried.shape)
            for path, rng in enumerate(timings):
                timing_draws[:, :, path] = rng.random((4, BLOCK))
            for path, rng in enumerate(acks):
                ack_draws[:, path] = rng.random(BLOCK)
            positions = np.arange(first, first + BLOCK)[:, None]
            stride = BLOCK if len(losses) <= _MANY_PATHS else BLOCK // 8  # to spare memory
            for start in range(0, BLOCK, stride):
                part = slice(start, start + stride)
                draws = carried[part], timing_draws[:, part], ack_draws[part]
                yield from map(Slot, *self.slot_of(*draws, positions[part]))

    def slot_of(
        self, carried: Mask, timing_draws: Array, ack_draws: Array, positions: Steps | None = None
    ) -> Slot:
        """From uniform numbers: four for each packet's timing, and one for its ACK.

        A link with `delays` needs each slot's position, which may lie beyond the record's end.
        """
        forward, back, twice, held = timing_draws
        if self.delays is None:
            transit = self._transit(forward)
            ack_transit = self._transit(back)
        else:
            assert positions is not None, "replayed delays need their positions"
            positions = np.broadcast_to(positions, carried.shape)
            carried = carried & self.recorded_delivery(positions)
            transit = ack_transit = self.replayed_transit(positions)
        transit = transit + (held < self.reorder)
        round_trip = np.minimum(self._answered_after(transit) + ack_transit, ANY_LAG)
        return Slot(
            carried=carried,
            transit=transit,
            lag=self.lag_of(transit),
            duplicated=twice < self.duplicate,
            ack_carried=ack_draws < self.ack_delivery,
            ack_transit=ack_transit,
            ack_lag=round_trip.astype(np.int64),
        )

    def _answered_after(self, transit: Array | float) -> Array:
        """When the actuator sends a step's ACK, in steps from that step's start.

        It waits for the step's own slot, but not past the deadline. Where plans come late, it has
        none to wait for.
        """
        return np.asarray(np.minimum(transit, 0 if self.longest_lag else 1))

    def _transit(self, draws: Array) -> Array:
        if self.histogram is not None:
            return self.transits.draw(draws)
        return np.maximum(self.delay + self.jitter * (2 * draws - 1), 0)
