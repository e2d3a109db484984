"""The running controller: a chain of stages, each of which serves every kind.

    measurements, ACKs -> estimator -> target -> predictor -> kind -> packet -> trigger

design.py chooses the stages. Paths are on axis 0.
"""

from dataclasses import dataclass
from typing import Any

from lossyloop.actuator.buffer import Mask
from lossyloop.controller.stages.estimators import Estimator
from lossyloop.controller.stages.history import Acks, HistoryState, InputHistory
from lossyloop.controller.stages.stage import Decision, Situation, Stage, uniform
from lossyloop.plant.sensor import Readings


@dataclass(slots=True, eq=False)
class ChainState:
    history: HistoryState
    estimator: Any
    stages: list[Any]
    decision: Decision | None = None  # the last one


@dataclass(frozen=True, eq=False)
class Chain:
    lead: int  # the steps from sending a plan to its start
    history: InputHistory
    estimator: Estimator[Any]
    stages: tuple[Stage[Any], ...]  # those after the estimator

    def start(self, paths: int) -> ChainState:
        stages = [stage.start(paths) for stage in self.stages]
        return ChainState(self.history.start(paths), self.estimator.start(paths), stages)

    def measure(self, state: ChainState, readings: Readings, arrived: Mask) -> None:
        self.estimator.receive(state.estimator, 0, readings, arrived)

    def acknowledge(self, state: ChainState, acks: Acks, arrived: Mask) -> None:
        self.history.hear(state.history, acks, arrived)

    def step(self, state: ChainState, now: int, retired: Mask | None = None) -> Situation:
        """Decide what to send, once told of all that has arrived."""
        history, heard = self.history, state.history
        history.open_step(heard, now)
        everywhere = uniform(True, len(heard.heard))
        situation = Situation(
            now, now + self.lead, history, heard, state.decision, retired, everywhere
        )
        self.estimator.step(state.estimator, situation)
        for stage, stage_state in zip(self.stages, state.stages, strict=True):
            stage.step(stage_state, situation)
        history.record(heard, now, situation.plans, situation.last_places, situation.sent)
        state.decision = situation.decision
        return situation
