"""Many paths of one loop at once: the rules that the four roles apply, without their messages."""

from typing import NamedTuple

import numpy as np

from lossyloop.actuator.buffer import NO_PLAN, Buffer, Mask, Packets
from lossyloop.channel.in_flight import InFlight
from lossyloop.controller.chain import Outcome
from lossyloop.controller.ledger import Acks
from lossyloop.launch.chance import Chance
from lossyloop.launch.sensor_link import SensorLink
from lossyloop.plant.model import Array
from lossyloop.plant.sensor import Readings
from lossyloop.protocol.messages import ACK_WINDOW
from lossyloop.scenario.resolved import Scenario


class BatchStep(NamedTuple):
    states: Array  # at the start of the step
    outcome: Outcome
    applied: Array


class BatchLoop:
    """Every array that belongs to the paths has them on axis 0, here and in all that it holds."""

    def __init__(self, scenario: Scenario, paths: int) -> None:
        wiring, link = scenario.wiring, scenario.link
        self.step = 0
        self.states: Array = np.tile(scenario.plant.x0, (paths, 1))
        self.truth = scenario.true_plant(paths)
        self.retired: Mask | None = None  # paths whose states no longer matter
        self._sensor = SensorLink(wiring.sensing, paths) if wiring.sensing else None
        self._chain = scenario.chain(paths)
        self._buffer = Buffer(wiring.actuator, paths)
        self._commands = InFlight[Packets](link.longest_lag)
        self._acks = InFlight[Acks](self._chain.ledger.patience)
        # An ACK that is sure to come in time need not repeat the earlier ones.
        self._taken = np.full((paths, 1 if link.reliable_acks else ACK_WINDOW), NO_PLAN)
        self._everywhere = np.ones(paths, bool)

    def advance(self, chance: Chance) -> BatchStep:
        step, states = self.step, self.states
        self._sense(chance)
        outcome = self._chain.decide(step, self.retired)
        slot = chance.slot
        self._commands.post(step, outcome.packets, outcome.sent & slot.carried, slot.lag)
        applied = self._actuate()
        self._acks.post(step, Acks(step, self._taken), slot.ack_carried, slot.ack_lag)
        for acks, arrived in self._acks.arrivals(step):
            self._chain.ledger.hear(acks, arrived)
        self.states = self.truth.advance(states, applied, self.retired) + chance.noise
        self.step += 1
        return BatchStep(states, outcome, applied)

    def _sense(self, chance: Chance) -> None:
        estimator = self._chain.estimator
        if self._sensor is None or chance.sensor is None:
            estimator.receive(Readings(self.step, self.states[:, None]), self._everywhere)
            return
        _, arrivals = self._sensor.measure(self.step, self.states, chance.sensor)
        for readings, arrived in arrivals:
            estimator.receive(readings, arrived)

    def _actuate(self) -> Array:
        self._taken = np.concatenate([self._taken[:, 1:], self._taken[:, :1]], axis=1)
        newest = self._taken[:, -1]
        newest[:] = NO_PLAN
        for packets, arrived in self._commands.arrivals(self.step):
            newest[self._buffer.receive(self.step, packets, arrived)] = packets.step
        return self._buffer.apply(self.step)
