"""The sensor and its link, where a measurement leaves the plant. Paths are on axis 0."""

import numpy as np

from lossyloop.actuator.buffer import Mask
from lossyloop.channel.in_flight import InFlight
from lossyloop.controller.estimation.sensing import Sensing
from lossyloop.launch.chance import SensorChance
from lossyloop.plant.model import Array
from lossyloop.plant.sensor import Readings


class SensorLink:
    def __init__(self, sensing: Sensing, paths: int) -> None:
        self._sensor, self._repeats = sensing.sensor, sensing.repeats
        self._recent = np.zeros((paths, 0, len(sensing.sensor.C)))
        self._in_flight = InFlight[Readings](sensing.link.longest_lag)

    def measure(
        self, step: int, states: Array, chance: SensorChance
    ) -> tuple[Array, list[tuple[Readings, Mask]]]:
        """This step's outputs, and the packets that reach the controller in it."""
        outputs = self._sensor.measure(states, chance.noise)
        self._recent = np.concatenate([self._recent, outputs[:, None]], axis=1)[:, -self._repeats :]
        slot = chance.slot
        self._in_flight.post(step, Readings(step, self._recent), slot.carried, slot.lag)
        return outputs, self._in_flight.arrivals(step)
