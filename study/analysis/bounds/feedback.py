"""The sensors and the links of a loop, as the lower bound sees them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from lossyloop.channel.exact import ExactSensorLink
from lossyloop.channel.laws import TraceLoss, bernoulli
from lossyloop.channel.link import LinkModel
from lossyloop.controller.estimation.kalman import Kalman
from lossyloop.controller.estimation.sensing import Sensing, has_steady_gain
from lossyloop.scenario.resolved import Scenario

LinkName = str  # the key of its table, such as "channel" or "sensors.gps.channel"

PERFECT_LINK = LinkModel(bernoulli(1))

_MANY_REPLAYS = 10


@dataclass(frozen=True, eq=False)
class Feedback:
    """All that lies between the plant's state and its actuators, but for the controller."""

    # A link for each actuator, or one for all.
    commands: Mapping[LinkName, LinkModel] = field(
        default_factory=lambda: {"channel": PERFECT_LINK}
    )
    measurements: Mapping[LinkName, LinkModel] = field(
        default_factory=lambda: {"sensor.channel": PERFECT_LINK}
    )
    # With neither of these two, the state is measured exactly.
    kalman: Kalman | None = None  # of a lone sensor that samples in every step
    sensors: Mapping[LinkName, Sensing] = field(default_factory=dict)  # any others, by their links

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        pairs = zip(scenario.actuators, scenario.command_links, strict=True)
        commands = {table.link_key: link for table, link in pairs}
        sensors = scenario.wiring.sensors
        if not sensors:
            return cls(commands)
        named = {table.link_key: s for table, s in zip(scenario.sensors, sensors, strict=True)}
        measurements = {name: sensing.link for name, sensing in named.items()}
        if not has_steady_gain([sensing.period for sensing in sensors]):
            return cls(commands, measurements, sensors=named)
        return cls(
            commands, measurements, None if sensors[0].sensor.is_exact else sensors[0].kalman
        )

    @property
    def links(self) -> dict[LinkName, LinkModel]:
        return {**self.commands, **self.measurements}

    @property
    def is_single(self) -> bool:
        """Whether it is one link after another, so that the age of the newest sample says all."""
        return len(self.commands) == 1 and not self.sensors

    @property
    def is_filtered(self) -> bool:
        return self.kalman is not None or bool(self.sensors)

    @property
    def is_replayed(self) -> bool:
        """Whether the bound is over the steps of a run that replays a record."""
        return self.is_single and any(link.is_replayed for link in self.links.values())

    @property
    def is_cut(self) -> bool:
        """Whether no packet ever gets through."""
        sides = self.commands.values(), self.measurements.values()
        return any(not any(link.effective_losses.mean_delivery for link in side) for side in sides)

    def with_link(self, name: LinkName, link: LinkModel) -> Self:
        if name in self.commands:
            return replace(self, commands={**self.commands, name: link})
        return replace(self, measurements={**self.measurements, name: link})

    def without_records(self, steps: int) -> Self:
        """Each as if it lost nothing, and every packet were its quickest.

        A slow sensor keeps a record that a run of so many steps replays many times.
        """
        feedback = self
        for name, link in self.links.items():
            sensing = self.sensors.get(name)
            is_short = sensing and _MANY_REPLAYS * link.period * sensing.period <= steps
            if link.is_replayed and link.markov_losses.mean_delivery and not is_short:
                losses = bernoulli(1) if isinstance(link.losses, TraceLoss) else link.losses
                delay = link.delay if link.delays is None else link.shortest_transit
                link = replace(link, losses=losses, delay=delay, delays=None)
                feedback = feedback.with_link(name, link)
        return feedback

    @property
    def before_commands(self) -> LinkModel:
        """What the measurements' links add, beyond what the error of `sensors` counts."""
        if not self.sensors:
            (link,) = self.measurements.values()
            return link
        for link in self.measurements.values():
            if isinstance(link, ExactSensorLink):
                return ExactSensorLink(bernoulli(1), delay=link.quantiles.shortest)
        return PERFECT_LINK
