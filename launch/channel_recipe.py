"""All that the channel needs of a scenario."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat

from lossyloop.channel.exact import ExactLink, ExactSensorLink
from lossyloop.channel.laws import Array
from lossyloop.channel.link import LinkModel
from lossyloop.channel.role import Channel
from lossyloop.launch.streams import command_slots, sensor_slots


@dataclass(frozen=True)
class ChannelRecipe:
    link: LinkModel
    seed: int
    path: int
    inputs: int
    steps: int
    realtime_dt: float | None
    late_plans: bool
    sensor_link: LinkModel | None

    def make(self) -> Channel:
        slots = command_slots(self.link, self.seed, [self.path])
        if isinstance(self.link, ExactLink) and self.realtime_dt is None:
            # Time is simulated here, so the channel adds each measurement's transit too.
            waits: Iterator[Array | float] = repeat(0.0)
            if isinstance(self.sensor_link, ExactSensorLink):
                measurements = sensor_slots(self.sensor_link, self.seed, [self.path])
                waits = (slot.transit for slot in measurements)
            slots = map(self.link.timed, slots, waits)
        return Channel(
            self.link, slots, self.inputs, self.steps, self.realtime_dt, late_plans=self.late_plans
        )
