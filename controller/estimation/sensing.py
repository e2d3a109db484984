"""A sensor with its link and its filter."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from lossyloop.channel.exact import ExactSensorLink
from lossyloop.channel.link import LinkModel
from lossyloop.controller.estimation.kalman import Kalman
from lossyloop.plant.model import Array
from lossyloop.plant.sensor import Sensor

LONGEST_PERIOD = 10_000  # steps
_MOST_REPEATS = 32
_RARE = 1e-5  # the chance of an outage that a packet's repeats need not cover


@dataclass(frozen=True, eq=False)
class Sensing:
    sensor: Sensor
    link: LinkModel  # its law moves on once a sample, but its times are in steps
    # The steady filter, of a lone sensor that samples in every step and detects the plant.
    kalman: Kalman | None
    first_estimate: Array
    name: str = ""  # empty for [sensor]
    period: int = 1  # the steps between samples
    phase: int = 0  # the step of the first

    def samples_at(self, step: int) -> bool:
        return step % self.period == self.phase

    @cached_property
    def repeats(self) -> int:
        """The samples in a packet. They cover its overtaking of others, and lost ones.

        A slow sensor, such as a GPS, sends each sample once.
        """
        if self.sensor.is_exact or self.period > 1:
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


def trigger_of(sensors: Sequence[Sensing]) -> int | None:
    return next((number for number, each in enumerate(sensors) if each.triggers), None)


def has_steady_gain(periods: Sequence[int]) -> bool:
    """A lone sensor that samples in every step repeats what was lost, so no sample is missing."""
    return list(periods) == [1]
