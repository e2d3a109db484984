"""One path of the Python loop, as the events that its controller and its actuators met."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np

from lossyloop.actuator.buffer import NO_PLAN, Mask
from lossyloop.controller.chain import Chain, ChainState
from lossyloop.controller.kinds.linear import LawState
from lossyloop.controller.stages.history import Acks
from lossyloop.controller.stages.stage import Transmission
from lossyloop.controller.stages.threshold import ThresholdState
from lossyloop.export.chain.stages import stage_of
from lossyloop.launch.batch_loop import BatchLoop, BatchStep
from lossyloop.launch.draws import Draws, random_draws
from lossyloop.plant.model import DIVERGENCE_FACTOR, Array
from lossyloop.plant.sensor import Readings
from lossyloop.scenario.resolved import Scenario

_OUTAGE = range(40, 43)  # every command of these steps is lost, so that any link tests the buffer
_RESYNCHRONISED = 8  # steps
_RUNAWAY = 1e3  # times the size of x0, the noise, the targets and what an input does in a step


class Event(NamedTuple):
    """replay.c says what the fields mean for each type."""

    type: str
    link: int
    step: int
    number: int = 0
    values: Array = np.zeros(0)


@dataclass(frozen=True, eq=False)
class _OverheardChain(Chain):
    """It notes what arrives."""

    periods: tuple[int, ...] = ()
    events: list[Event] = field(default_factory=list)
    seen: set[tuple[int, int]] = field(default_factory=set)

    def measure(self, state: ChainState, sensor: int, readings: Readings, arrived: Mask) -> None:
        super().measure(state, sensor, readings, arrived)
        for back, y in enumerate(readings.values[0, ::-1]):
            step = readings.step - back * self.periods[sensor]
            if not back or (sensor, step) not in self.seen:
                self.events.append(Event("SAMPLE", sensor, step, values=y.copy()))
                self.seen.add((sensor, step))

    def acknowledge(self, state: ChainState, actuator: int, acks: Acks, arrived: Mask) -> None:
        super().acknowledge(state, actuator, acks, arrived)
        self.events.append(Event("ACK", actuator, acks.step))


class Recording:
    """It ends early if the loop runs away, before rounding decides the inputs."""

    def __init__(self, scenario: Scenario, steps: int) -> None:
        self._scenario = scenario
        self.events: list[Event] = []
        self.inputs: list[Array] = []  # those planned and those applied
        # By the step of their arrival: its time, the actuator, and the place of the command.
        self._arrivals: dict[int, list[tuple[float, int, int]]] = defaultdict(list)
        periods = tuple(sensing.period for sensing in scenario.wiring.sensors) or (1,)
        chain = _OverheardChain(**vars(scenario.design.chain()), periods=periods)
        loop = BatchLoop(scenario, 1, chain)
        for now, draws in enumerate(islice(random_draws(scenario, [0]), steps)):
            step = loop.advance(_without_commands(draws) if now in _OUTAGE else draws)
            self.events += [event for event in chain.events if event.type == "SAMPLE"]
            self._add_decision(step, loop.state.controller)
            self._add_actuation(step)
            self.events += [event for event in chain.events if event.type == "ACK"]
            chain.events.clear()
            if not abs(loop.state.x).sum() < _RUNAWAY * scenario.divergence / DIVERGENCE_FACTOR:
                break

    def _add_decision(self, step: BatchStep, state: ChainState) -> None:
        now = step.outcome.now
        self.events.append(Event("DECISION", 0, now))
        self.inputs.append(step.outcome.commands[0])
        for own, slot in zip(step.outcome.outgoing, step.actuated.slots, strict=True):
            if own.sent[0] and slot.carried[0]:
                time = float(slot.transit[0] - slot.lag[0]) if self._scenario.is_exact else 0.0
                self._arrivals[now + int(slot.lag[0])].append(
                    (time, own.actuator, len(self.events))
                )
            self.events.append(_command(now, own))
        if now % _RESYNCHRONISED == 0 and len(memory := _memory(state)):
            self.events.append(Event("MEMORY", 0, now, values=memory))

    def _add_actuation(self, step: BatchStep) -> None:
        now, applied = step.outcome.now, step.actuated.applied[0]
        self.inputs.append(applied)
        for time, actuator, command in sorted(self._arrivals.pop(now, [])):
            self.events.append(Event("ARRIVAL", actuator, now, command, np.array([time])))
        for own, taken in zip(step.outcome.outgoing, step.actuated.taken, strict=True):
            age = -1 if taken[0] == NO_PLAN else now - int(taken[0])
            self.events.append(Event("INPUT", own.actuator, now, age, applied[own.inputs]))


def _without_commands(draws: Draws) -> Draws:
    lost = tuple(slot._replace(carried=np.zeros(1, bool)) for slot in draws.slots)
    return draws._replace(slots=lost)


def _command(now: int, own: Transmission) -> Event:
    if not own.sent[0]:
        return Event("SILENCE", own.actuator, now)
    packets = own.packets
    rest = own.plans[0, -1] if packets.rest is None else packets.rest[0]
    values = np.r_[own.plans[0].ravel(), rest]
    return Event("COMMAND", own.actuator, now, int(packets.offset_counts[0]), values)


def _memory(state: ChainState) -> Array:
    """A law's state, or the level of each threshold."""
    if law := stage_of(LawState, state.stages):
        return np.array(law.memory[0])
    thresholds = (stage_of(ThresholdState, sender.stages) for sender in state.senders)
    return np.array([threshold.level[0] for threshold in thresholds if threshold])
