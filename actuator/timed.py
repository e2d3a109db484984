"""The buffer under exact timing: a packet acts the moment it arrives.

Times are in steps, from the start of the actuator's step. Paths are on axis 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lossyloop.actuator.buffer import (
    NO_PLAN,
    Array,
    Buffer,
    BufferState,
    Mask,
    Packets,
    Steps,
    place_played,
)
from lossyloop.actuator.limiter import Pieces

MID_STEP = 0.5  # an ACK counts a packet that comes this late, or later, for the next step


class Arrival(NamedTuple):
    packets: Packets
    arrived: Mask
    times: Array


class Playout(NamedTuple):
    """One step."""

    pieces: Pieces
    counted: Steps  # the origin of the newest packet that counts for this step, if any


@dataclass(slots=True, eq=False)
class TimedBufferState:
    buffer: BufferState
    arrived_at: Array  # the time of a packet of the last step whose last value lingers, or 0
    deferred: Steps  # the origin of one that counts for this step


@dataclass(frozen=True, eq=False)
class TimedBuffer:
    """A command that would expire is applied for one whole period from its arrival."""

    buffer: Buffer

    def start(self, paths: int) -> TimedBufferState:
        return TimedBufferState(self.buffer.start(paths), np.zeros(paths), np.full(paths, NO_PLAN))

    def play(self, state: TimedBufferState, step: int, arrivals: list[Arrival]) -> Playout:
        """`arrivals` are in the order of sending."""
        buffer, stored, paths = self.buffer, state.buffer, len(state.deferred)
        arrivals, first_time = self._not_overtaken(stored, step, arrivals)
        times = np.zeros(paths)
        pieces = [(times, buffer.wanted(stored, step))]
        if np.count_nonzero(state.arrived_at):
            places = place_played(step - stored.start, stored.last, state.arrived_at > 0)
            pieces.insert(0, (times, stored.plan[np.arange(paths), places]))
            times = np.minimum(state.arrived_at, first_time)
            pieces[1] = times, pieces[1][1]
        counted, state.deferred = state.deferred, np.full(paths, NO_PLAN)
        state.arrived_at = np.zeros(paths)
        for packets, taken, arrival_times in arrivals:
            buffer.receive(stored, step, packets, taken)
            times = np.where(taken, arrival_times, times)
            pieces.append((times, buffer.wanted(stored, step)))
            is_late = arrival_times >= MID_STEP
            counted[taken & ~is_late] = state.deferred[taken & is_late] = packets.step
            if not buffer.rules.holds and (packets.on_arrival or buffer.rules.applies_expired):
                np.copyto(state.arrived_at, arrival_times, where=taken)
        if limiter := buffer.rules.limiter:
            pieces = limiter.step_in_pieces(stored.in_force, pieces)
            stored.in_force = pieces[-1][1].copy()
        return Playout(pieces, counted)

    def _not_overtaken(
        self, stored: BufferState, step: int, arrivals: list[Arrival]
    ) -> tuple[list[Arrival], Array | float]:
        """The packets that are taken, which are then in the order of time, and the first time."""
        kept: list[Arrival] = []
        first_time: Array | float = 1.0
        for packets, arrived, times in reversed(arrivals):
            taken = arrived & (times < first_time) & (stored.origin < packets.step)
            spare_steps = self.buffer.rules.usable_lag - (step - packets.step)
            if spare_steps <= 0:
                taken &= times < spare_steps + MID_STEP
            first_time = np.where(taken, times, first_time)
            kept.insert(0, Arrival(packets, taken, times))
        return kept, first_time
