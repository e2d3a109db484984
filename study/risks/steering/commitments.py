"""The inputs to which an actuator is committed. Paths are on axis 0."""

from dataclasses import dataclass

import numpy as np

from lossyloop.actuator.buffer import Buffer, BufferState, Mask, Packets, Steps, place_played
from lossyloop.plant.model import Array

_SLEWING_STEPS = 12


@dataclass(slots=True, eq=False)
class CommittedState:
    buffer: BufferState  # of an actuator that is given each packet as it leaves
    played: Array  # (path, step, input). The last goes on for ever
    inputs: Array  # the same after the limiter


@dataclass(frozen=True, eq=False)
class CommittedInputs:
    """The inputs of the steps to come if no more packets get through, with those on their way.

    They only guide the splitting. The plant gets its inputs from the actuator's own buffer.
    """

    buffer: Buffer
    longest_lag: int

    def start(self, paths: int) -> CommittedState:
        idle = np.tile(self.buffer.rules.first_input, (paths, 1, 1))
        return CommittedState(self.buffer.start(paths), idle, idle)

    def step(self, state: CommittedState, packets: Packets, arrives: Mask, lags: Steps) -> None:
        """Takes in a step's packets, and moves on to the next step."""
        stored, rules = state.buffer, self.buffer.rules
        self.buffer.receive(stored, packets.step, packets, arrives)
        ahead = np.arange(packets.values.shape[1] + self.longest_lag + 1)
        plays_last = (ahead == lags[:, None]) & (packets.on_arrival or rules.applies_expired)
        ages = packets.step + ahead - stored.start[:, None]
        places = place_played(ages, stored.last[:, None], plays_last | rules.holds)
        planned = stored.plan[np.arange(len(lags))[:, None], places]
        is_replaced = arrives[:, None] & (ahead >= lags[:, None])
        played = state.played[:, np.minimum(ahead, state.played.shape[1] - 1)]
        state.inputs = state.played = np.where(is_replaced[:, :, None], planned, played)[:, 1:]

    def limit(self, state: CommittedState, in_force: Array) -> None:
        """Follows `step`. Under a rate limit the input needs more steps to reach its last value."""
        limiter = self.buffer.rules.limiter
        if limiter is None:
            return
        length = state.played.shape[1]
        ahead = np.arange(length + _SLEWING_STEPS * limiter.limits_rate)
        state.inputs = state.played[:, np.minimum(ahead, length - 1)]
        for at in ahead:
            in_force = state.inputs[:, at] = limiter.step(in_force, state.inputs[:, at])
