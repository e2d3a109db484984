"""The buffer: what to apply in each step, whether or not a packet came. Paths are on axis 0."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Steps = NDArray[np.int64]

NO_OFFSETS = -1
NO_PLAN = -1


@dataclass(frozen=True, eq=False)
class ActuatorRules:
    lower: Array
    upper: Array
    usable_lag: int = 0  # a packet that comes more steps after its own is dropped
    holds: bool = False  # with nothing in the buffer, repeat the last input
    rest: Array | None = None  # to apply in place of zero, until a packet brings another

    @property
    def first_input(self) -> Array:
        """What is applied until a packet comes."""
        return self.bounded(np.zeros(len(self.upper)) if self.rest is None else self.rest)

    def bounded(self, inputs: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(inputs, self.lower), self.upper))


class Packets(NamedTuple):
    """The packets of one step."""

    step: int
    values: Array  # (path, step from this one on, input): the command, then the offsets
    offset_counts: Steps  # NO_OFFSETS where a packet leaves the stored offsets as they are
    rest: Array | None = None  # (path, input), to apply in place of zero
    on_arrival: bool = False  # the command is for whichever step it arrives in


class Buffer:
    """Values are filed under their own steps, so none can be played at another time."""

    def __init__(self, rules: ActuatorRules, paths: int) -> None:
        self._rules, self._paths = rules, np.arange(paths)
        inputs = len(rules.upper)
        self.origins = np.full(paths, NO_PLAN)  # the step of the newest packet that was taken
        self._command, self._command_step = np.zeros((paths, inputs)), np.full(paths, NO_PLAN)
        self._plan = np.zeros((paths, 1, inputs))
        self._plan_start, self._plan_end = np.zeros((2, paths), np.int64)
        self._idle = np.tile(rules.first_input, (paths, 1))
        # Over all paths, so that a step with nothing to play costs no work on arrays.
        self._last_arrival, self._last_plan_end = NO_PLAN, 0
        self._nowhere = np.zeros(paths, bool)

    def receive(self, step: int, packets: Packets, arrived: Mask) -> Mask:
        """Gives the paths that took their packet: it is not too late, and their newest."""
        if step - packets.step > self._rules.usable_lag:
            return np.zeros_like(arrived)
        taken = arrived if step == packets.step else arrived & (self.origins < packets.step)
        self._last_arrival = step
        self.origins[taken] = packets.step
        self._command_step[taken] = step if packets.on_arrival else packets.step
        np.copyto(self._command, packets.values[:, 0], where=taken[:, None])
        has_offsets = packets.offset_counts > NO_OFFSETS
        if np.count_nonzero(has_offsets):
            self._store(packets, taken & has_offsets)
        if self._rules.holds and step > packets.step:
            # The packet may have run out on its way. Then its last value is the one to hold.
            last = packets.values[self._paths, np.maximum(packets.offset_counts, 0)]
            np.copyto(self._idle, self._rules.bounded(last), where=taken[:, None])
        elif packets.rest is not None and not self._rules.holds:
            np.copyto(self._idle, self._rules.bounded(packets.rest), where=taken[:, None])
        return taken

    def apply(self, step: int) -> Array:
        """The input of a step, within its bounds."""
        inputs = self._idle.copy()
        has_plans, has_commands = step < self._last_plan_end, step == self._last_arrival
        if not (has_plans or has_commands):
            return inputs
        if has_plans:
            buffered = self.is_buffered(step)
            stored = self._plan[self._paths, (step - self._plan_start) * buffered]
            np.copyto(inputs, stored, where=buffered[:, None])
        if has_commands:
            np.copyto(inputs, self._command, where=self.is_commanded(step)[:, None])
        applied = self._rules.bounded(inputs)
        if self._rules.holds:
            self._idle = applied.copy()
        return applied

    def is_commanded(self, step: int) -> Mask:
        found: Mask = self._command_step == step if step == self._last_arrival else self._nowhere
        return found

    def is_buffered(self, step: int) -> Mask:
        return self._plan_end > step if step < self._last_plan_end else self._nowhere

    def _store(self, packets: Packets, replaced: Mask) -> None:
        length = packets.values.shape[1]
        if length > self._plan.shape[1]:
            self._plan = np.pad(self._plan, ((0, 0), (0, length - self._plan.shape[1]), (0, 0)))
        np.copyto(self._plan[:, :length], packets.values, where=replaced[:, None, None])
        self._plan_start[replaced] = packets.step
        self._last_plan_end = max(self._last_plan_end, packets.step + length)
        np.copyto(self._plan_end, packets.offset_counts + (packets.step + 1), where=replaced)
