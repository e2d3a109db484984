"""Many paths of one loop at once: the rules that the four roles apply, without their messages."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lossyloop.actuator.buffer import NO_PLAN, Buffer, BufferState, Mask, Packets, Steps
from lossyloop.channel.in_flight import InFlight
from lossyloop.controller.chain import ChainState
from lossyloop.controller.stages.history import Acks
from lossyloop.controller.stages.stage import Situation
from lossyloop.launch.chance import Chance
from lossyloop.launch.sensor_link import SensorLink, StateFeedback
from lossyloop.plant.model import Array
from lossyloop.protocol.messages import ACK_WINDOW
from lossyloop.scenario.resolved import Scenario


class BatchStep(NamedTuple):
    states: Array  # at the start of the step
    outcome: Situation
    applied: Array


@dataclass(slots=True, eq=False)
class LoopState:
    """All that changes as the loop runs."""

    x: Array
    sensor: Any
    controller: ChainState
    commands: InFlight[Packets]
    buffer: BufferState
    taken: Steps  # (path, step): the origins of the packets that the actuator took, newest last
    acks: InFlight[Acks]
    step: int = 0
    retired: Mask | None = None  # paths whose states no longer matter


class BatchLoop:
    """Its stages are constant. Only `state` changes."""

    def __init__(self, scenario: Scenario, paths: int) -> None:
        wiring, self._link = scenario.wiring, scenario.link
        self.truth = scenario.true_plant(paths)
        self._sensor = SensorLink(wiring.sensing) if wiring.sensing else StateFeedback()
        self._controller = scenario.design.chain()
        self._buffer = Buffer(wiring.actuator)
        self.state = LoopState(
            x=np.tile(scenario.plant.x0, (paths, 1)),
            sensor=self._sensor.start(paths),
            controller=self._controller.start(paths),
            commands=InFlight(self._link.longest_lag),
            buffer=self._buffer.start(paths),
            # An ACK that is sure to come in time need not repeat the earlier ones.
            taken=np.full((paths, 1 if self._link.reliable_acks else ACK_WINDOW), NO_PLAN),
            acks=InFlight(self._controller.history.patience),
        )

    def advance(self, chance: Chance) -> BatchStep:
        state, controller, slot = self.state, self._controller, chance.slot
        step, x = state.step, state.x
        for readings, arrived in self._sensor.step(state.sensor, step, x, chance.sensor):
            controller.measure(state.controller, readings, arrived)
        outcome = controller.step(state.controller, step, state.retired)
        state.commands.post(step, outcome.packets, outcome.sent & slot.carried, slot.lag)
        applied = self._actuate()
        answer = Acks(step, state.taken, self._link.longest_lag)
        state.acks.post(step, answer, slot.ack_carried, slot.ack_lag)
        for acks, arrived in state.acks.arrivals(step):
            controller.acknowledge(state.controller, acks, arrived)
        state.x = self.truth.advance(x, applied, state.retired) + chance.noise
        state.step += 1
        return BatchStep(x, outcome, applied)

    def _actuate(self) -> Array:
        state = self.state
        state.taken = np.concatenate([state.taken[:, 1:], state.taken[:, :1]], axis=1)
        newest = state.taken[:, -1]
        newest[:] = NO_PLAN
        for packets, arrived in state.commands.arrivals(state.step):
            newest[self._buffer.receive(state.buffer, state.step, packets, arrived)] = packets.step
        return self._buffer.apply(state.buffer, state.step)
