"""The plant's role under exact timing. Times are in steps."""

from collections.abc import Sequence
from typing import Any

from msgspec.structs import replace

from lossyloop.plant.model import Array
from lossyloop.plant.role import Drive, Dynamics, Plant, changes_of, whole_input
from lossyloop.protocol.messages import Input


def between_samples(earlier: Input, applied: Input, phase: float) -> Input:
    """The input from one sample to the next, which two of the actuator's steps share."""
    changes = [(time - (1 - phase), u) for time, u in changes_of(earlier)]
    changes += [(time + phase, u) for time, u in changes_of(applied)]
    first = [u for time, u in changes if time <= 0][-1]
    within = [(time, u) for time, u in changes if 0 < time < 1]
    return replace(applied, u=first, changes=within or None, arrival=None, delays=None)


class PhasedPlant(Plant):
    """The actuator's steps begin `phase` after the samples. `dynamics` gets the input between two.

    In real time the plant moves while the actuator's step goes on, so that step's input comes
    twice: as far as it is known at the sample, and again at its end.
    """

    def __init__(
        self, x0: Array, drives: Sequence[Drive], dynamics: Dynamics, *, phase: float, **more: Any
    ) -> None:
        super().__init__(x0, drives, dynamics, **more)
        self._phase = phase
        self._earlier = [
            Input(step=0, u=drive.first_input.tolist(), source="rest", delivered=False)
            for drive in drives
        ]
        self._provisional: set[int] = set()  # the actuators whose `_earlier` is

    def _take_input(self, actuator: int, applied: Input, latest: int) -> None:
        if not self._realtime or applied.step >= self.step:
            super()._take_input(actuator, applied, latest)
            return
        self._require_sound(actuator, applied)
        if actuator in self._provisional and applied.step == self._earlier[actuator].step:
            if limit := self._drives[actuator].limit:
                last = self._last_inputs[actuator]
                applied = last[-1] = limit(last[0], applied)
            self._earlier[actuator] = applied
            self._provisional.remove(actuator)
            parts = list(self._earlier)
            whole = whole_input(parts, self._columns)
            self._unrecorded[-1] = self._unrecorded[-1]._replace(input=whole, parts=parts)

    def _until_next_sample(self, whole: Input, parts: list[Input]) -> Input:
        pairs = zip(self._earlier, parts, strict=True)
        held = [between_samples(earlier, applied, self._phase) for earlier, applied in pairs]
        self._earlier = list(parts)
        if self._realtime and self._phase > 0:
            self._provisional = {actuator for actuator, given in enumerate(self.inputs) if given}
        return whole_input(held, self._columns)

    def _may_change(self) -> bool:
        return bool(self._provisional) and len(self._unrecorded) == 1
