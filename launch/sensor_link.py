"""The stage that takes the plant's state to the controller. Paths are on axis 0."""

from dataclasses import dataclass

import numpy as np

from lossyloop.actuator.buffer import Mask
from lossyloop.channel.in_flight import InFlight
from lossyloop.controller.estimation.sensing import Sensing
from lossyloop.controller.stages.stage import Stateless, uniform
from lossyloop.launch.draws import SensorDraws
from lossyloop.plant.model import Array
from lossyloop.plant.sensor import Readings

Arrivals = list[tuple[Readings, Mask]]  # the packets that reach the controller in a step


class StateFeedback(Stateless):
    """The exact state, at once."""

    def step(self, state: None, step: int, states: Array, draws: SensorDraws | None) -> Arrivals:
        return [(Readings(step, states[:, None]), uniform(True, len(states)))]


@dataclass(slots=True, eq=False)
class SensorState:
    recent: Array  # (path, step, output): what the next packet repeats, the newest last
    in_flight: InFlight[Readings]


@dataclass(frozen=True, eq=False)
class SensorLink:
    """A sensor and its link."""

    sensing: Sensing

    def start(self, paths: int) -> SensorState:
        recent = np.zeros((paths, 0, len(self.sensing.sensor.C)))
        return SensorState(recent, InFlight(self.sensing.link.longest_lag))

    def step(
        self, state: SensorState, step: int, states: Array, draws: SensorDraws | None
    ) -> Arrivals:
        """`draws` is None in a step in which the sensor takes no sample."""
        if draws is None:
            return state.in_flight.arrivals(step)
        outputs = self.sensing.sensor.measure(states, draws.noise)
        recent = np.concatenate([state.recent, outputs[:, None]], axis=1)
        state.recent = recent[:, -self.sensing.repeats :]
        slot = draws.slot
        state.in_flight.post(step, Readings(step, state.recent), slot.carried, slot.lag)
        return state.in_flight.arrivals(step)
