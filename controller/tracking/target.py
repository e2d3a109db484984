"""What a kind regulates to."""

from typing import NamedTuple

from lossyloop.actuator.buffer import Mask
from lossyloop.plant.model import Array, SteadyState


class Target(NamedTuple):
    """A steady state, and the input that holds it, on each path."""

    state: Array
    input: Array
    # Where the target will be, from here, in each step from the plan's start. None if it stays.
    ahead: SteadyState | None = None
    stray: Array | None = None  # the part of each deviation that the limits overlook: see `Tube`

    def of(self, paths: Mask) -> "Target":
        stray = None if self.stray is None else self.stray[paths]
        return Target(self.state[paths], self.input[paths], self.ahead, stray)
