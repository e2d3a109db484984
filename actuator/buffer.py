"""The buffer: what to apply in each step, whether or not a packet came. Paths are on axis 0."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lossyloop.actuator.limiter import Limiter

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Steps = NDArray[np.int64]

NO_OFFSETS = -1
NO_PLAN = -1
IDLE = -1  # the last place of a stored plan holds the input for the steps after its end


@dataclass(frozen=True, eq=False)
class ActuatorRules:
    lower: Array
    upper: Array
    usable_lag: int = 0  # a packet that comes more steps after its own is dropped
    holds: bool = False  # with nothing in the buffer, repeat the last input
    rest: Array | None = None  # to apply in place of zero, until a packet brings another
    applies_expired: bool = False  # a plan that ran out on its way gives its last value
    limiter: Limiter | None = None  # None with neither a rate limit nor a resolution

    @property
    def first_input(self) -> Array:
        """What is applied until a packet comes."""
        first = self.bounded(np.zeros(len(self.upper)) if self.rest is None else self.rest)
        return self.limiter.nearest(first) if self.limiter else first

    def bounded(self, inputs: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(inputs, self.lower), self.upper))


class Packets(NamedTuple):
    """The packets of one step."""

    step: int
    values: Array  # (path, step from this one on, input): the command, then the offsets
    offset_counts: Steps  # NO_OFFSETS where a packet leaves the stored offsets as they are
    rest: Array | None = None  # (path, input), to apply in place of zero
    on_arrival: bool = False  # the command is for whichever step it arrives in


def place_played(ages: Steps, last: Steps, just_arrived: Mask | None = None) -> Steps:
    """The playout rule: which place of a plan is applied, `ages` steps after its first.

    `last` is the place of its last value. After that comes IDLE, except that a plan which has
    `just_arrived` gives its last value, however late.
    """
    if just_arrived is not None:
        ages = np.where(just_arrived, np.minimum(ages, last), ages)
    return np.where(ages > last, IDLE, ages)


@dataclass(slots=True, eq=False)
class BufferState:
    plan: Array  # (path, place, input), within the bounds
    start: Steps  # the step of its first place
    last: Steps  # the place of its last value
    origin: Steps  # the step in which the newest packet that was taken was sent
    expired_at: Steps  # the step in which to apply the last value, even if its own has passed
    in_force: Array  # (path, input): the limiter's state, if there is one
    # The latest of these over all paths, which spare a step the array work that it does not need.
    latest_end: int = 0
    latest_expiry: int = NO_PLAN


@dataclass(frozen=True, eq=False)
class Buffer:
    """Values are filed under their own steps, so none is played early."""

    rules: ActuatorRules

    def start(self, paths: int) -> BufferState:
        return BufferState(
            plan=np.tile(self.rules.first_input, (paths, 2, 1)),
            start=np.zeros(paths, np.int64),
            last=np.full(paths, NO_PLAN),
            origin=np.full(paths, NO_PLAN),
            expired_at=np.full(paths, NO_PLAN),
            in_force=np.tile(self.rules.first_input, (paths, 1)),
        )

    def receive(self, state: BufferState, step: int, packets: Packets, arrived: Mask) -> Mask:
        """Gives the paths that took their packet: it is not too late, and their newest."""
        rules, lag = self.rules, step - packets.step
        if lag > rules.usable_lag:
            return np.zeros_like(arrived)
        taken = arrived & (state.origin < packets.step) if lag else arrived
        values = rules.bounded(packets.values)
        state.origin[taken] = packets.step
        self._store(state, packets, values, taken)
        if packets.rest is not None and not rules.holds:
            np.copyto(state.plan[:, IDLE], rules.bounded(packets.rest), where=taken[:, None])
        if lag:
            self._catch_up(state, step, packets, values, taken)
        return taken

    def apply(self, state: BufferState, step: int) -> Array:
        """The input of a step. After skipped steps it still moves by one step's rate at most."""
        wanted = self.wanted(state, step)
        if self.rules.limiter is None:
            return wanted
        state.in_force = self.rules.limiter.step(state.in_force, wanted)
        return state.in_force.copy()

    def wanted(self, state: BufferState, step: int) -> Array:
        """The value that is played in a step, before the limiter."""
        if step >= state.latest_end:
            return state.plan[:, IDLE].copy()
        played: Array = state.plan[np.arange(len(state.plan)), self.place(state, step)]
        if self.rules.holds:
            state.plan[:, IDLE] = played
        return played

    def place(self, state: BufferState, step: int) -> Steps:
        """Of the value that each path applies in a step."""
        just_arrived = state.expired_at == step if step == state.latest_expiry else None
        return place_played(step - state.start, state.last, just_arrived)

    def _store(self, state: BufferState, packets: Packets, values: Array, taken: Mask) -> None:
        length = values.shape[1]
        if length >= state.plan.shape[1]:
            more = length + 1 - state.plan.shape[1]
            state.plan = np.pad(state.plan, ((0, 0), (0, more), (0, 0)), mode="edge")
        state.latest_end = max(state.latest_end, packets.step + length)
        # A command without offsets takes its place among the stored ones, if there are any left.
        places = packets.step - state.start
        joins = (packets.offset_counts == NO_OFFSETS) & (places <= state.last)
        joining, replaced = (taken & joins).nonzero()[0], (taken & ~joins).nonzero()[0]
        if len(joining):
            state.plan[joining, places[joining]] = values[joining, 0]
        if len(replaced):
            state.plan[replaced, :length] = values.take(replaced, axis=0)
            state.start[replaced] = packets.step
            state.last[replaced] = np.maximum(packets.offset_counts[replaced], 0)

    def _catch_up(
        self, state: BufferState, step: int, packets: Packets, values: Array, taken: Mask
    ) -> None:
        """For a packet that came late, and may have run out on its way."""
        if self.rules.holds:
            state.plan[taken, IDLE] = values[taken, np.maximum(packets.offset_counts[taken], 0)]
        if packets.on_arrival:
            places = np.minimum(step - state.start, state.last)
            state.plan[taken, places[taken]] = values[taken, 0]
        if packets.on_arrival or self.rules.applies_expired:
            state.expired_at[taken] = state.latest_expiry = step
            state.latest_end = max(state.latest_end, step + 1)
        else:
            state.expired_at[taken] = NO_PLAN
