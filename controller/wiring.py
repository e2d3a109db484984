"""What the controller knows of the loop around it."""

from dataclasses import dataclass

from lossyloop.actuator.buffer import ActuatorRules
from lossyloop.channel.link import LinkModel
from lossyloop.controller.estimation.sensing import Sensing
from lossyloop.controller.tracking.reference import Reference
from lossyloop.plant.model import LinearPlant


@dataclass(frozen=True, eq=False)
class Wiring:
    model: LinearPlant
    link: LinkModel  # the one designed for, which need not be the real one
    actuator: ActuatorRules
    sensing: Sensing | None = None  # None if the plant sends its state
    lead: int = 0
    reference: Reference | None = None
    direct: bool = False  # the law takes the last measurement, and its values act on arrival

    @property
    def late_plans(self) -> bool:
        """Whether a packet may be used after its own step."""
        return bool(self.lead or self.link.longest_lag)
