"""Many paths of one loop at once: the rules that the four roles apply, without their messages."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lossyloop.actuator.buffer import NO_PLAN, Mask, Steps
from lossyloop.channel.in_flight import InFlight
from lossyloop.controller.chain import ChainState
from lossyloop.controller.stages.history import Acks
from lossyloop.controller.stages.stage import Situation
from lossyloop.launch.actuation import Actuated, Exactly, InWholeSteps
from lossyloop.launch.draws import Draws
from lossyloop.launch.sensor_link import SensorLink, StateFeedback
from lossyloop.plant.model import Array
from lossyloop.protocol.messages import ACK_WINDOW
from lossyloop.scenario.resolved import Scenario


class BatchStep(NamedTuple):
    states: Array  # at the start of the step
    outcome: Situation
    actuated: Actuated


@dataclass(slots=True, eq=False)
class LoopState:
    """All that changes as the loop runs."""

    x: Array
    sensor: Any
    controller: ChainState
    actuation: Any
    taken: Steps  # (path, step): the origins of the packets that the actuator took, newest last
    acks: InFlight[Acks]
    step: int = 0
    retired: Mask | None = None  # paths whose states no longer matter


class BatchLoop:
    """Its stages are constant. Only `state` changes."""

    def __init__(self, scenario: Scenario, paths: int) -> None:
        sensing, link = scenario.wiring.sensing, scenario.link
        self._longest_lag = link.longest_lag
        self._sensor = SensorLink(sensing) if sensing else StateFeedback()
        self._controller = scenario.design.chain()
        self._actuation = (Exactly if scenario.is_exact else InWholeSteps)(scenario, paths)
        self.state = LoopState(
            x=np.tile(scenario.plant.x0, (paths, 1)),
            sensor=self._sensor.start(paths),
            controller=self._controller.start(paths),
            actuation=self._actuation.start(paths),
            # An ACK that is sure to come in time need not repeat the earlier ones.
            taken=np.full((paths, 1 if link.reliable_acks else ACK_WINDOW), NO_PLAN),
            acks=InFlight(self._controller.history.patience),
        )

    def advance(self, draws: Draws) -> BatchStep:
        state, controller = self.state, self._controller
        step, x = state.step, state.x
        for readings, arrived in self._sensor.step(state.sensor, step, x, draws.sensor):
            controller.measure(state.controller, readings, arrived)
        outcome = controller.step(state.controller, step, state.retired)
        actuated = self._actuation.step(state.actuation, x, outcome, draws)
        state.taken = np.concatenate([state.taken[:, 1:], actuated.taken[:, None]], axis=1)
        slot, answer = actuated.slot, Acks(step, state.taken, self._longest_lag)
        state.acks.post(step, answer, slot.ack_carried, slot.ack_lag)
        for acks, arrived in state.acks.arrivals(step):
            controller.acknowledge(state.controller, acks, arrived)
        state.x = actuated.states + draws.noise
        state.step += 1
        return BatchStep(x, outcome, actuated)
