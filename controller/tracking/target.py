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
    input_before: Array | None = None  # under a rate limit: that in force, less the target's

    def of(self, paths: Mask) -> "Target":
        tube_error = None if self.tube_error is None else self.tube_error[paths]
        before = None if self.input_before is None else self.input_before[paths]
        return Target(self.state[paths], self.input[paths], self.ahead, tube_error, before)
