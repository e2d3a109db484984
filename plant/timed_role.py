"""The plant's role under exact timing. Times are in steps."""

from typing import Any

import numpy as np
from msgspec.structs import replace

from lossyloop.plant.model import Array
from lossyloop.plant.role import Dynamics, Plant
from lossyloop.plant.timed import Pieces
from lossyloop.protocol.messages import Input, Message
from lossyloop.protocol.role import UP, Outgoing


def pieces_of(applied: Input) -> Pieces:
    """On one path."""
    return [(np.array([time]), np.array([u])) for time, u in _changes(applied)]


def _changes(applied: Input) -> list[tuple[float, list[float]]]:
    return [(0.0, applied.u), *(applied.changes or ())]


def between_samples(earlier: Input, applied: Input, phase: float) -> Input:
    """The input from one sample to the next, which two of the actuator's steps share."""
    changes = [(time - (1 - phase), u) for time, u in _changes(earlier)]
    changes += [(time + phase, u) for time, u in _changes(applied)]
    first = [u for time, u in changes if time <= 0][-1]
    within = [(time, u) for time, u in changes if 0 < time < 1]
    return replace(applied, u=first, changes=within or None, arrival=None, delays=None)


class PhasedPlant(Plant):
    """The actuator's steps begin `phase` after the samples. `dynamics` gets the input between two.

    In real time the plant moves while the actuator's step goes on, so that step's input comes
    twice: as far as it is known at the sample, and again at its end.
    """

    def __init__(
        self,
        x0: Array,
        inputs: int,
        dynamics: Dynamics,
        *,
        phase: float,
        first_input: Array,
        **settings: Any,
    ) -> None:
        super().__init__(x0, inputs, self._move, **settings)
        self._phase, self._between_samples = phase, dynamics
        self._earlier = Input(step=0, u=first_input.tolist(), source="rest", delivered=False)
        self._is_provisional = False  # whether `_earlier` is

    def handle(self, side: int, message: Message) -> list[Outgoing]:
        if not (self._realtime and side == UP and type(message) is Input):
            return super().handle(side, message)
        if message.step >= self.step:
            return super().handle(side, message)
        self._require_sound(message)
        if self._is_provisional and message.step == self._earlier.step:
            message = self._last_inputs[-1] = self._limit(self._last_inputs[0], message)
            self._earlier, self._is_provisional = message, False
            self._unrecorded[-1] = self._unrecorded[-1]._replace(input=message)
        return []

    def _move(self, state: Array, applied: Input) -> tuple[Array, Array, float]:
        held = between_samples(self._earlier, applied, self._phase)
        self._earlier = applied
        self._is_provisional = self._realtime and self._phase > 0 and self.input is not None
        return self._between_samples(state, held)

    def _may_change(self) -> bool:
        return self._is_provisional and len(self._unrecorded) == 1
