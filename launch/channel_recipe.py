"""All that the channel needs of a scenario."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat

from lossyloop.channel.exact import ExactLink
from lossyloop.channel.laws import Array
from lossyloop.channel.link import LinkModel
from lossyloop.channel.role import Channel, LinkProxy
from lossyloop.launch.streams import command_slots, sensor_slots


@dataclass(frozen=True)
class ChannelRecipe:
    links: Sequence[LinkModel]  # by actuator
    inputs: Sequence[int]  # how many each has
    medium_slots: int | None
    seed: int
    path: int
    steps: int
    realtime_dt: float | None
    late_plans: bool
    trigger: tuple[int, LinkModel] | None  # the sensor that the controller waits for, and its link

    def make(self) -> Channel:
        return Channel(
            [self._proxy(number) for number in range(len(self.links))], self.medium_slots
        )

    def _proxy(self, number: int) -> LinkProxy:
        link = self.links[number]
        slots = command_slots(link, self.seed, [self.path], number)
        if isinstance(link, ExactLink) and self.realtime_dt is None:
            # Time is simulated here, so the channel adds each measurement's transit too.
            slots = map(link.timed, slots, self._waits())
        return LinkProxy(
            link,
            slots,
            self.inputs[number],
            self.steps,
            self.realtime_dt,
            late_plans=self.late_plans,
            number=number,
        )

    def _waits(self) -> Iterator[Array | float]:
        if self.trigger is None:
            return repeat(0.0)
        sensor, link = self.trigger
        return (slot.transit for slot in sensor_slots(link, self.seed, [self.path], sensor))
