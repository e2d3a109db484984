"""The two links under exact timing. Times are in steps.

The controller acts when a measurement arrives. So the command for the sample of step k takes effect
at k + the measurement's transit + the compute time + its own transit. All that delay is counted on
the command's link, and the sensor's link only decides which samples are answered.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from lossyloop.channel.distribution import Distribution
from lossyloop.channel.laws import Array, Mask
from lossyloop.channel.link import ANY_LAG, ROUNDING, LinkModel, Slot, Steps, Streams

_MID_STEP = 0.5
_MOST_QUANTILES = 257

NO_DELAY = Distribution.of(0.0)


def _quantiles(link: LinkModel) -> Distribution:
    """A few transits, the extremes among them, with any hold for reordering."""
    if link.jitter:
        spread = link.jitter * np.linspace(-1, 1, _MOST_QUANTILES)
        transits = Distribution.of(np.maximum(link.delay + spread, 0))
    else:
        transits = link.transits.coarsened(_MOST_QUANTILES)
    return transits.plus(Distribution.of([0, 1], [1 - link.reorder, link.reorder]))


@dataclass(frozen=True, eq=False)
class ExactSensorLink(LinkModel):
    """Each measurement is given to the step of its own sample, unless a newer one overtakes it."""

    def lag_of(self, transit: Array | float) -> Steps:
        return np.zeros(np.shape(transit), np.int64)

    @cached_property
    def lag_chances(self) -> Array:
        return np.ones(1)

    @cached_property
    def quantiles(self) -> Distribution:
        return _quantiles(self)

    @cached_property
    def overtaking(self) -> int:
        return max(math.ceil(self.quantiles.longest - self.quantiles.shortest - ROUNDING) - 1, 0)

    def slots(self, streams: Streams) -> Iterator[Slot]:
        drawn = super().slots(streams)
        later = deque(islice(drawn, self.overtaking))
        for newest in drawn:
            later.append(newest)
            slot = later.popleft()
            for steps, each in enumerate(later, 1):
                slot = slot._replace(carried=slot.carried & ~overtakes(each, steps, slot))
            yield slot


def overtakes(later: Slot, steps: Steps | int, slot: Slot) -> Mask:
    """Whether a packet that is sent so many steps later arrives first."""
    return np.asarray(later.carried & (later.transit + steps < slot.transit))


@dataclass(frozen=True, eq=False)
class ExactLink(LinkModel):
    """The commands' link. Its lags are rounded to the nearest of the actuator's steps, which is
    how ACKs count them and the controller sees them. `timed` gives the exact times.
    """

    compute_time: float = 0.0
    sensor_transits: Distribution = NO_DELAY  # of a measurement that the controller waits for

    @cached_property
    def total_delays(self) -> Distribution:
        """The time from a sample to the arrival of its command."""
        return self.sensor_transits.plus(_quantiles(self)).shifted(self.compute_time)

    def timed(self, slot: Slot, sensor_transit: Array | float = 0.0) -> Slot:
        """Its `transit` is from the start of the actuator's step, and its `lag` the whole part."""
        transit = self._since_step_began(slot.transit + sensor_transit)
        lag = (transit + ROUNDING).astype(np.int64)
        transit = np.maximum(transit, lag)
        ack_lag = self._ack_lag(np.where(slot.carried, transit, _MID_STEP), slot.ack_transit)
        return slot._replace(transit=transit, lag=lag, ack_lag=ack_lag)

    def lag_of(self, transit: Array | float) -> Steps:
        """Behind a measurement that takes its median time."""
        return self._nearest(transit + self.sensor_transits.quantile(0.5))

    @cached_property
    def lag_chances(self) -> Array:
        lags = self._nearest(self.total_delays.values - self.compute_time)
        usable = lags <= self.usable_lag
        chances = np.bincount(lags[usable], self.total_delays.chances[usable], minlength=1)
        return np.asarray(chances, float)

    @property
    def longest_ack_lag(self) -> int:
        longest = self._since_step_began(self.total_delays.longest - self.compute_time)
        if self.markov_losses.mean_delivery < 1:
            longest = np.maximum(longest, _MID_STEP)
        return int(self._ack_lag(longest, self.longest_transit))

    @property
    def has_fixed_ack_lag(self) -> bool:
        shortest = self._since_step_began(self.total_delays.shortest - self.compute_time)
        return int(self._ack_lag(shortest, self.shortest_transit)) == self.longest_ack_lag

    def is_never_late(self, lead: int) -> bool:
        """Whether every packet is in when the step that it is meant for begins."""
        return self.total_delays.longest <= lead + self.phase + ROUNDING

    def may_be_early(self, lead: int) -> bool:
        """Whether a packet can be taken in a step before that one."""
        return lead > 0 and self.total_delays.shortest < lead + self.phase - ROUNDING

    def _since_step_began(self, transits: Array | float) -> Array:
        """A packet that comes before its own step has begun waits for it."""
        since = np.maximum(transits + (self.compute_time - self.phase), 0)
        return np.asarray(np.minimum(since, ANY_LAG))

    def _nearest(self, transits: Array | float) -> Steps:
        return np.asarray(self._since_step_began(transits) + _MID_STEP, np.int64)

    def _ack_lag(self, transit: Array, ack_transit: Array | float) -> Steps:
        """A step's ACK leaves when its own packet arrives, and at mid-step at the latest.

        The controller is taken to act on its next sample as early as it ever can.
        """
        sent = np.minimum(transit, _MID_STEP) + (self.phase - self.sensor_transits.shortest)
        return np.asarray(np.minimum(np.maximum(sent + ack_transit, 0), ANY_LAG), np.int64)
