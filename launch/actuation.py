"""The stage from the controller's packets to the plant's next state, in a batch of paths."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lossyloop.actuator.buffer import NO_PLAN, Buffer, Steps
from lossyloop.actuator.timed import Arrival, TimedBuffer
from lossyloop.channel.exact import ExactLink
from lossyloop.channel.in_flight import InFlight
from lossyloop.channel.link import Slot
from lossyloop.controller.stages.stage import Situation
from lossyloop.launch.draws import Draws
from lossyloop.plant.inputs import joined, merged
from lossyloop.plant.model import Array
from lossyloop.plant.timed import TimedState
from lossyloop.scenario.resolved import Scenario


class Actuated(NamedTuple):
    states: Array  # the next ones, before the noise
    applied: Array  # the input as the actuators' step ends
    costs: Array | None  # None where they follow from the state and the input
    # By actuator:
    taken: list[Steps]  # for the ACK: the origin of the newest packet that was taken, if any
    slots: Sequence[Slot]


@dataclass(slots=True, eq=False)
class ActuatorState:
    commands: InFlight[Any]
    buffer: Any


class InWholeSteps:
    """Delays are rounded, and an input holds from one sample to the next."""

    def __init__(self, scenario: Scenario, paths: int) -> None:
        self._links, self._columns = scenario.command_links, scenario.wiring.columns
        self._buffers = [Buffer(actuator.rules) for actuator in scenario.wiring.actuators]
        self._truth = scenario.true_plant(paths)

    def start(self, paths: int) -> list[ActuatorState]:
        return [
            ActuatorState(InFlight(link.longest_lag), buffer.start(paths))
            for link, buffer in zip(self._links, self._buffers, strict=True)
        ]

    def step(
        self, state: list[ActuatorState], x: Array, outcome: Situation, draws: Draws
    ) -> Actuated:
        step, inputs, taken = outcome.now, [], []
        for own, slot in zip(outcome.outgoing, draws.slots, strict=True):
            buffer, actuator = self._buffers[own.actuator], state[own.actuator]
            actuator.commands.post(step, own.packets, own.sent & slot.carried, slot.lag)
            origins = np.full(len(x), NO_PLAN)
            for packets, arrived in actuator.commands.arrivals(step):
                origins[buffer.receive(actuator.buffer, step, packets, arrived)] = packets.step
            inputs.append(buffer.apply(actuator.buffer, step))
            taken.append(origins)
        applied = joined(inputs, self._columns)
        following = self._truth.advance(x, applied, outcome.retired)
        return Actuated(following, applied, None, taken, draws.slots)


@dataclass(slots=True, eq=False)
class ExactState:
    actuators: list[ActuatorState]  # each command has its time within the step of its arrival
    plant: TimedState


class Exactly:
    """A command acts the moment it arrives."""

    def __init__(self, scenario: Scenario, paths: int) -> None:
        wiring = scenario.wiring
        self._links = [link for link in scenario.command_links if isinstance(link, ExactLink)]
        self._buffers = [TimedBuffer(Buffer(actuator.rules)) for actuator in wiring.actuators]
        self._columns, self._trigger = wiring.columns, wiring.trigger
        self._plant, self._target_at = scenario.timed_plant(paths), scenario.target_at

    def start(self, paths: int) -> ExactState:
        actuators = [
            ActuatorState(InFlight(link.longest_lag), buffer.start(paths))
            for link, buffer in zip(self._links, self._buffers, strict=True)
        ]
        return ExactState(actuators, self._plant.start(paths))

    def step(self, state: ExactState, x: Array, outcome: Situation, draws: Draws) -> Actuated:
        step, slots, played = outcome.now, [], []
        awaited = None if self._trigger is None else draws.sensors[self._trigger]
        for own, drawn in zip(outcome.outgoing, draws.slots, strict=True):
            actuator = state.actuators[own.actuator]
            slot = self._links[own.actuator].timed(drawn, awaited.slot.transit if awaited else 0.0)
            timed = own.packets, slot.transit - slot.lag
            actuator.commands.post(step, timed, own.sent & slot.carried, slot.lag)
            arrivals = [
                Arrival(packets, arrived, times)
                for (packets, times), arrived in actuator.commands.arrivals(step)
            ]
            played.append(self._buffers[own.actuator].play(actuator.buffer, step, arrivals))
            slots.append(slot)
        pieces = merged([each.pieces for each in played], self._columns)
        moved = self._plant.step(state.plant, x, pieces, self._target_at(step), outcome.retired)
        taken = [each.counted for each in played]
        return Actuated(moved.states, pieces[-1][1], moved.costs, taken, slots)
