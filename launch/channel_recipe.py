"""All that the channel needs of a scenario."""

from dataclasses import dataclass

from lossyloop.channel.link import LinkModel
from lossyloop.channel.role import Channel
from lossyloop.launch.streams import command_slots


@dataclass(frozen=True)
class ChannelRecipe:
    link: LinkModel
    seed: int
    path: int
    inputs: int
    steps: int
    realtime_dt: float | None
    late_plans: bool

    def make(self) -> Channel:
        slots = command_slots(self.link, self.seed, [self.path])
        return Channel(
            self.link, slots, self.inputs, self.steps, self.realtime_dt, late_plans=self.late_plans
        )
