"""What the controller knows of the loop around it."""

import math
from dataclasses import dataclass
from functools import cached_property

from lossyloop.actuator.buffer import ActuatorRules, Steps
from lossyloop.channel.link import LinkModel
from lossyloop.channel.medium import Medium
from lossyloop.controller.estimation.sensing import Sensing, trigger_of
from lossyloop.controller.tracking.reference import Reference
from lossyloop.plant.inputs import Columns, columns_of, joined
from lossyloop.plant.model import Array, LinearPlant


@dataclass(frozen=True, eq=False)
class Actuation:
    """An actuator with its link."""

    name: str  # empty for [actuator]
    inputs: Steps  # those that it drives, as indices into u
    link: LinkModel  # the one designed for, which need not be the real one
    rules: ActuatorRules  # of its own inputs

    @cached_property
    def columns(self) -> Columns:
        return columns_of(self.inputs)


@dataclass(frozen=True, eq=False)
class Wiring:
    model: LinearPlant
    actuators: tuple[Actuation, ...]
    sensors: tuple[Sensing, ...] = ()  # none if the plant sends its state
    medium: Medium | None = None
    lead: int = 0
    reference: Reference | None = None
    direct: bool = False  # the law takes the last measurement, and its values act on arrival

    @cached_property
    def late_plans(self) -> bool:
        """Whether a packet may be used after its own step."""
        return bool(self.lead or any(each.link.longest_lag for each in self.actuators))

    @property
    def phase(self) -> float:
        """Under exact timing, the steps of all actuators begin so long after a sample."""
        return self.actuators[0].link.phase

    @property
    def has_rest(self) -> bool:
        """Whether an idle actuator may apply anything but zero. It is so for all, or for none."""
        return self.actuators[0].rules.rest is not None

    @property
    def first_input(self) -> Array:
        """What is applied until a packet comes."""
        return joined([each.rules.first_input for each in self.actuators], self.columns)

    @property
    def columns(self) -> list[Columns]:
        return [each.columns for each in self.actuators]

    @property
    def periods(self) -> list[int]:
        """The steps between the packets of each actuator's link, and then of each sensor's."""
        return [1] * len(self.actuators) + [each.period for each in self.sensors]

    @property
    def cycle(self) -> int:
        """The steps after which the samples, and the turns of a round robin, repeat."""
        turns = 1
        if self.medium and self.medium.schedule == "round-robin":
            turns = len(self.actuators) // math.gcd(len(self.actuators), self.medium.slots)
        return math.lcm(turns, *self.periods)

    @property
    def trigger(self) -> int | None:
        """The number of the sensor whose measurements the controller waits for, if any."""
        return trigger_of(self.sensors)
