"""The running controller: a chain of stages, each of which serves every kind.

    measurements, ACKs -> estimator -> target -> predictor -> kind
    for each actuator:    packet -> trigger
    and then:             medium

design.py chooses the stages. Paths are on axis 0.
"""

from dataclasses import dataclass
from typing import Any

from lossyloop.actuator.buffer import Mask
from lossyloop.controller.stages.estimators import Estimator
from lossyloop.controller.stages.history import Acks, HistoryState, InputHistory
from lossyloop.controller.stages.stage import (
    Decision,
    PacketStage,
    Situation,
    Stage,
    Transmission,
    uniform,
)
from lossyloop.plant.inputs import Columns
from lossyloop.plant.sensor import Readings


@dataclass(slots=True, eq=False)
class SenderState:
    history: HistoryState
    stages: list[Any]


@dataclass(frozen=True, eq=False)
class Sender:
    """The part of the chain that serves one actuator."""

    actuator: int  # its number
    columns: Columns
    history: InputHistory
    stages: tuple[PacketStage[Any], ...]

    def start(self, paths: int) -> SenderState:
        return SenderState(self.history.start(paths), [each.start(paths) for each in self.stages])

    def open_step(self, state: SenderState, now: int) -> Transmission:
        heard = state.history
        self.history.open_step(heard, now)
        everywhere = uniform(True, len(heard.heard))
        return Transmission(self.actuator, self.columns, self.history, heard, everywhere)


@dataclass(slots=True, eq=False)
class ChainState:
    estimator: Any
    stages: list[Any]
    senders: list[SenderState]
    decision: Decision | None = None  # the last one


@dataclass(frozen=True, eq=False)
class Chain:
    lead: int  # the steps from sending a plan to its start
    estimator: Estimator[Any]
    stages: tuple[Stage[Any], ...]  # from the target to the kind
    senders: tuple[Sender, ...]
    medium: Stage[None] | None = None

    def start(self, paths: int) -> ChainState:
        stages = [stage.start(paths) for stage in self.stages]
        senders = [sender.start(paths) for sender in self.senders]
        return ChainState(self.estimator.start(paths), stages, senders)

    def measure(self, state: ChainState, sensor: int, readings: Readings, arrived: Mask) -> None:
        self.estimator.receive(state.estimator, sensor, readings, arrived)

    def acknowledge(self, state: ChainState, actuator: int, acks: Acks, arrived: Mask) -> None:
        self.senders[actuator].history.hear(state.senders[actuator].history, acks, arrived)

    def step(self, state: ChainState, now: int, retired: Mask | None = None) -> Situation:
        """Decide what to send, once told of all that has arrived."""
        outgoing = [each.open_step(state.senders[each.actuator], now) for each in self.senders]
        situation = Situation(now, now + self.lead, outgoing, state.decision, retired)
        self.estimator.step(state.estimator, situation)
        for place, stage in enumerate(self.stages):
            stage.step(state.stages[place], situation)
        for own in outgoing:
            states = state.senders[own.actuator].stages
            for place, packet_stage in enumerate(self.senders[own.actuator].stages):
                packet_stage.step(states[place], situation, own)
        if self.medium:
            self.medium.step(None, situation)
        for own in outgoing:
            own.history.record(own.heard, now, own.plans, own.last_places, own.sent)
        state.decision = situation.decision
        return situation
