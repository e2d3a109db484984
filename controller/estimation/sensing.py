"""A sensor with its link and its filter."""

from dataclasses import dataclass
from functools import cached_property

from lossyloop.channel.exact import ExactSensorLink
from lossyloop.channel.link import LinkModel
from lossyloop.controller.estimation.kalman import Kalman
from lossyloop.plant.model import Array
from lossyloop.plant.sensor import Sensor

_MOST_REPEATS = 32
_RARE = 1e-5  # the chance of an outage that a packet's repeats need not cover


@dataclass(frozen=True, eq=False)
class Sensing:
    sensor: Sensor
    link: LinkModel
    kalman: Kalman | None  # None if the plant is not detectable, which only a direct law allows
    first_estimate: Array

    @cached_property
    def repeats(self) -> int:
        """The measurements in a packet. They cover its overtaking of others, and lost ones."""
        if self.sensor.is_exact:
            return 1
        missed = self.link.overtaking + self.link.longest_outage(_RARE, _MOST_REPEATS)
        return min(1 + missed, _MOST_REPEATS)

    @property
    def triggers(self) -> bool:
        """Whether the controller acts when a measurement arrives, and not by its own clock."""
        return isinstance(self.link, ExactSensorLink)

    @property
    def oldest_news(self) -> int:
        """The age of the oldest measurement that a packet can bring."""
        return self.link.longest_lag + self.repeats
