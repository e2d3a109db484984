"""Many paths of one loop at once: the rules that the four roles apply, without their messages."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lossyloop.actuator.buffer import NO_PLAN, Mask, Steps
from lossyloop.channel.in_flight import InFlight
from lossyloop.controller.chain import Chain, ChainState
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
class AckState:
    """Of one actuator."""

    taken: Steps  # (path, step): the origins of the packets that it took, newest last
    in_flight: InFlight[Acks]


@dataclass(slots=True, eq=False)
class LoopState:
    """All that changes as the loop runs."""

    x: Array
    sensors: list[Any]
    controller: ChainState
    actuation: Any
    acks: list[AckState]
    step: int = 0
    retired: Mask | None = None  # paths whose states no longer matter


class BatchLoop:
    """Its stages are constant. Only `state` changes."""

    def __init__(self, scenario: Scenario, paths: int, chain: Chain | None = None) -> None:
        """`chain` takes the place of the scenario's own."""
        links = scenario.command_links
        self._longest_lags = [link.longest_lag for link in links]
        self._sensors: list[SensorLink | StateFeedback] = [
            SensorLink(sensing) for sensing in scenario.wiring.sensors
        ] or [StateFeedback()]
        self._controller = chain or scenario.design.chain()
        self._actuation: Any = (Exactly if scenario.is_exact else InWholeSteps)(scenario, paths)
        acks = [
            # An ACK that is sure to come in time need not repeat the earlier ones.
            AckState(
                np.full((paths, 1 if link.reliable_acks else ACK_WINDOW), NO_PLAN),
                InFlight(sender.history.patience),
            )
            for link, sender in zip(links, self._controller.senders, strict=True)
        ]
        self.state = LoopState(
            x=np.tile(scenario.plant.x0, (paths, 1)),
            sensors=[sensor.start(paths) for sensor in self._sensors],
            controller=self._controller.start(paths),
            actuation=self._actuation.start(paths),
            acks=acks,
        )

    def advance(self, draws: Draws) -> BatchStep:
        state, controller = self.state, self._controller
        step, x = state.step, state.x
        for number, drawn in enumerate(draws.sensors or (None,)):
            arrivals = self._sensors[number].step(state.sensors[number], step, x, drawn)
            for readings, arrived in arrivals:
                controller.measure(state.controller, number, readings, arrived)
        outcome = controller.step(state.controller, step, state.retired)
        actuated: Actuated = self._actuation.step(state.actuation, x, outcome, draws)
        for number, own in enumerate(state.acks):
            slot, taken = actuated.slots[number], actuated.taken[number]
            own.taken = np.concatenate([own.taken[:, 1:], taken[:, None]], axis=1)
            answer = Acks(step, own.taken, self._longest_lags[number])
            own.in_flight.post(step, answer, slot.ack_carried, slot.ack_lag)
            for acks, arrived in own.in_flight.arrivals(step):
                controller.acknowledge(state.controller, number, acks, arrived)
        state.x = actuated.states + draws.noise
        state.step += 1
        return BatchStep(x, outcome, actuated)
