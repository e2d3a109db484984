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
    tube_error: Array | None = None  # the part of each deviation that the limits overlook

    def of(self, paths: Mask) -> "Target":
        tube_error = None if self.tube_error is None else self.tube_error[paths]
        return Target(self.state[paths], self.input[paths], self.ahead, tube_error)
