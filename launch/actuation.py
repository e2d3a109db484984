"""The stage from the controller's packets to the plant's next state, in a batch of paths."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lossyloop.actuator.buffer import NO_PLAN, Buffer, BufferState, Packets, Steps
from lossyloop.actuator.timed import Arrival, TimedBuffer, TimedBufferState
from lossyloop.channel.exact import ExactLink
from lossyloop.channel.in_flight import InFlight
from lossyloop.channel.link import Slot
from lossyloop.controller.stages.stage import Situation
from lossyloop.launch.draws import Draws
from lossyloop.plant.model import Array
from lossyloop.plant.timed import TimedState
from lossyloop.scenario.resolved import Scenario


class Actuated(NamedTuple):
    states: Array  # the next ones, before the noise
    applied: Array  # the input as the actuator's step ends
    costs: Array | None  # None where they follow from the state and the input
    taken: Steps  # for the ACK: the origin of the newest packet that was taken, if any
    slot: Slot


@dataclass(slots=True, eq=False)
class WholeStepState:
    commands: InFlight[Packets]
    buffer: BufferState


class InWholeSteps:
    """Delays are rounded, and an input holds from one sample to the next."""

    def __init__(self, scenario: Scenario, paths: int) -> None:
        self._longest_lag, self._buffer = (
            scenario.link.longest_lag,
            Buffer(scenario.wiring.actuator),
        )
        self._truth = scenario.true_plant(paths)

    def start(self, paths: int) -> WholeStepState:
        return WholeStepState(InFlight(self._longest_lag), self._buffer.start(paths))

    def step(self, state: WholeStepState, x: Array, outcome: Situation, draws: Draws) -> Actuated:
        step, slot = outcome.now, draws.slot
        state.commands.post(step, outcome.packets, outcome.sent & slot.carried, slot.lag)
        taken = np.full(len(x), NO_PLAN)
        for packets, arrived in state.commands.arrivals(step):
            taken[self._buffer.receive(state.buffer, step, packets, arrived)] = packets.step
        applied = self._buffer.apply(state.buffer, step)
        return Actuated(
            self._truth.advance(x, applied, outcome.retired), applied, None, taken, slot
        )


@dataclass(slots=True, eq=False)
class ExactState:
    commands: InFlight[tuple[Packets, Array]]  # each with its time within the step of its arrival
    buffer: TimedBufferState
    plant: TimedState


class Exactly:
    """A command acts the moment it arrives."""

    def __init__(self, scenario: Scenario, paths: int) -> None:
        assert isinstance(scenario.link, ExactLink)
        self._link, self._target_at = scenario.link, scenario.target_at
        self._buffer = TimedBuffer(Buffer(scenario.wiring.actuator))
        self._plant = scenario.timed_plant(paths)
        sensing = scenario.wiring.sensing
        self._waits_for_sensor = sensing is not None and sensing.triggers

    def start(self, paths: int) -> ExactState:
        commands = InFlight[tuple[Packets, Array]](self._link.longest_lag)
        return ExactState(commands, self._buffer.start(paths), self._plant.start(paths))

    def step(self, state: ExactState, x: Array, outcome: Situation, draws: Draws) -> Actuated:
        step, sensor = outcome.now, draws.sensor
        waited = sensor.slot.transit if sensor and self._waits_for_sensor else 0.0
        slot = self._link.timed(draws.slot, waited)
        timed = outcome.packets, slot.transit - slot.lag
        state.commands.post(step, timed, outcome.sent & slot.carried, slot.lag)
        arrivals = [
            Arrival(packets, arrived, times)
            for (packets, times), arrived in state.commands.arrivals(step)
        ]
        pieces, taken = self._buffer.play(state.buffer, step, arrivals)
        moved = self._plant.step(state.plant, x, pieces, self._target_at(step), outcome.retired)
        return Actuated(moved.states, pieces[-1][1], moved.costs, taken, slot)
