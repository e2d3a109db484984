"""What a stage of the controller is, and what the stages hand on to each other in a step.

Arrays have a leading axis of paths. A node runs one path and a sweep runs many, on the same code.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from lossyloop.actuator.buffer import Mask, Packets, Steps
from lossyloop.controller.stages.history import HistoryState, InputHistory
from lossyloop.controller.tracking.target import Target
from lossyloop.plant.inputs import Columns, joined
from lossyloop.plant.model import Array

State = TypeVar("State")


@dataclass(slots=True, eq=False)
class Decision:
    """What a kind gives. Its inputs are deviations from the target's."""

    plans: Array  # (path, step from the start on, input); zero beyond each path's offsets
    # How many follow the first input; NO_OFFSETS keeps the stored ones. It may be by actuator.
    offset_counts: Steps
    solved: Mask | None = None  # the paths for which a QP was solved, if any
    fell_back: Mask | None = None  # and those on which its first solver failed
    worth_sending: Mask | None = None  # if the kind knows better than the trigger. Likewise
    departs: Mask | None = None  # the paths on which a limit or a coming setpoint shapes the plan
    urgent: Mask | None = None  # the paths whose packets no threshold may hold back
    softened: Mask | None = None  # the paths whose plans could not keep the state limits


@dataclass(slots=True, eq=False)
class Transmission:
    """One step's packet for one actuator. Its arrays hold that actuator's inputs alone."""

    actuator: int  # its number
    inputs: Columns
    history: InputHistory
    heard: HistoryState
    sent: Mask  # the paths that will send it: all, until a trigger or the medium says otherwise

    plans: Array = field(init=False)  # (path, step from `now` on, input), and then the idle input
    last_places: Steps = field(init=False)  # of each plan's last value
    changed: Mask = field(init=False)  # whether the plan departs from the one before it
    packets: Packets = field(init=False)

    def part_of(self, values: NDArray[Any]) -> NDArray[Any]:
        """Of values that are (path,), for all actuators alike, or else (path, actuator)."""
        return values if values.ndim == 1 else values[:, self.actuator]


@dataclass(slots=True, eq=False)
class Situation:
    """One step of the controller. Each stage reads what those before it have filled in."""

    now: int  # steps increase, but in real time some may be skipped
    step: int  # at which the plan starts
    outgoing: list[Transmission]  # by actuator
    previous: Decision | None  # that of the step before
    retired: Mask | None  # the paths that have ended, whose plans no one reads

    # From the estimator.
    estimates: Array = field(init=False)  # of the present state
    is_measured: Mask = field(init=False)  # with a sensor: whether this step's sample is in
    disturbances: Array | None = None  # constant ones, if they are estimated
    outputs: Array | None = None  # for a law on the measurement: the last, less its setpoint
    measured_at: Steps | None = None  # and the step of each output's, or -1 before its first
    # From the target and the predictor.
    target: Target | None = None  # None if it is zero
    setpoints: Array | float = 0.0  # of `outputs`
    states: Array = field(init=False)  # at `step`, less the target's
    early_inputs: Array | None = None  # for the steps before `step`, if the packet is in by then
    # From the kind.
    memory: Any = None  # the kind's own state
    decision: Decision = field(init=False)

    _expected: Array | None = None

    @property
    def lead(self) -> int:
        return self.step - self.now

    @property
    def settled(self) -> int:
        """Through this step, the fate of every packet is known."""
        return min([own.heard.settled for own in self.outgoing])

    @property
    def commands(self) -> Array:
        """The first input of each new plan."""
        lead = self.lead
        return self.joined([own.plans[:, lead] for own in self.outgoing])

    def joined(self, parts: list[Array]) -> Array:
        """All the inputs, from those of each actuator."""
        return joined(parts, [own.inputs for own in self.outgoing])

    def inputs(self, first: int, end: int) -> Array:
        """What the actuators apply in those steps without a new packet, less the target's."""
        parts = [own.history.best_inputs(own.heard, first, end) for own in self.outgoing]
        inputs = self.joined(parts)
        return inputs if self.target is None else inputs - self.target.input[:, None]

    def expected_inputs_from(self, first: int) -> Array:
        """Until the plan starts. The estimator and the predictor share one such calculation."""
        count = self.step - first
        if self._expected is None or self._expected.shape[1] < count:
            self._expected = self.joined(
                [own.history.expected_inputs(own.heard, first, self.step) for own in self.outgoing]
            )
        return self._expected[:, self._expected.shape[1] - count :]


class Stage(Protocol[State]):
    """Constant parameters, a state, and a step. All that changes must be in the state.

    A state is None, or a dataclass of arrays with the paths on axis 0, of numbers that all paths
    share, and of other such states. `risk` copies a path by copying its row of each array.
    """

    def start(self, paths: int) -> State: ...

    def step(self, state: State, situation: Situation) -> None: ...


class PacketStage(Protocol[State]):
    """A stage of which each actuator has its own. It fills in that actuator's transmission."""

    def start(self, paths: int) -> State: ...

    def step(self, state: State, situation: Situation, own: Transmission) -> None: ...


class Stateless:
    """The base of a stage that remembers nothing."""

    def start(self, paths: int) -> None:
        return None


@lru_cache(maxsize=256, typed=True)
def uniform(value: float, *shape: int) -> NDArray[Any]:
    """A read-only array of one value. Making one anew would be a large part of a node's step."""
    return np.broadcast_to(value, shape)
