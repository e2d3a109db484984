"""What a kind of control is, and the stage of the chain that runs it."""

from dataclasses import dataclass
from typing import Any, Protocol

from lossyloop.controller.stages.stage import Decision, Situation

__all__ = ["Control", "Decision", "Planning", "Situation"]


class Control(Protocol):
    """One that remembers something also has `start(paths)`, which gives its state.

    It finds that state in `situation.memory`, and must keep nothing else from step to step.
    """

    @property
    def plan_length(self) -> int:
        """The most steps that a plan covers."""

    def decide(self, situation: Situation) -> Decision: ...


@dataclass(frozen=True, eq=False)
class Planning:
    control: Control

    def start(self, paths: int) -> Any:
        return self.control.start(paths) if hasattr(self.control, "start") else None

    def step(self, state: Any, situation: Situation) -> None:
        situation.memory = state
        situation.decision = self.control.decide(situation)
