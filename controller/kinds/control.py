"""What every kind of control is given in a step, and what it gives back.

Arrays have a leading axis of paths. A node runs one path and a sweep runs many, on the same code.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from lossyloop.actuator.buffer import Mask, Steps
from lossyloop.controller.ledger import Ledger
from lossyloop.controller.targets import Aim
from lossyloop.plant.model import Array


@dataclass(slots=True, eq=False)
class Situation:
    """States and inputs are deviations from the target."""

    step: int  # at which the plan starts. Steps increase, but in real time some may be skipped
    states: Array  # as predicted for that step
    ledger: Ledger
    late_plans: bool  # whether a packet may be used after its own step
    aim: Aim | None = None  # None if the target is zero
    outputs: Array | None = None  # for a direct law: the last measurement less its setpoint
    measured_at: Steps | None = None  # and the step of that measurement, or -1 before the first
    retired: Mask | None = None  # the paths that have ended, whose plans no one reads

    def inputs(self, first: int, end: int) -> Array:
        """What the actuator applies in those steps without a new packet, as far as is known."""
        if self.late_plans:
            inputs = self.ledger.expected_inputs(first, end)
        else:
            inputs = self.ledger.known_inputs(first, end)
        return inputs if self.aim is None else inputs - self.aim.input[:, None]


@dataclass(slots=True, eq=False)
class Decision:
    plans: Array  # (path, step from the start on, input); zero beyond each path's offsets
    offset_counts: Steps  # how many follow the first input; NO_OFFSETS keeps the stored ones
    solved: Mask | None = None  # the paths for which a program was solved, if any
    fell_back: Mask | None = None  # and those on which its first solver failed
    worth_sending: Mask | None = None  # if the kind knows better than the trigger
    departs: Mask | None = None  # the paths on which a limit or a coming setpoint shapes the plan
    urgent: Mask | None = None  # the paths whose packets no price may hold back


class Control(Protocol):
    plan_length: int  # the most steps that a plan covers

    def decide(self, situation: Situation) -> Decision: ...


@lru_cache(maxsize=256, typed=True)
def uniform(value: float, *shape: int) -> NDArray[Any]:
    """A read-only array of one value. Making one anew would be a large part of a node's step."""
    return np.broadcast_to(value, shape)
