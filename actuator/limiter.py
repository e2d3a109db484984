"""The rate limit and the quantiser: from the value that is wanted to the input that is applied."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Pieces = list[tuple[Array, Array]]  # times within a step, and the inputs that hold from them on

_ROUNDING = 1e-9  # of a multiple, so that 0.3 counts as three times 0.1


@dataclass(frozen=True, eq=False)
class Limiter:
    """A stage whose state is the input in force, as (path, input). Each field is by input."""

    lower: Array
    upper: Array
    max_change: Array  # in a step. Infinite for an input with no rate limit
    resolution: Array  # 0 for an input that takes any value

    @cached_property
    def stride(self) -> Array:
        """The largest change that a step can really make, which is a whole multiple."""
        return self._rounded_down(self.max_change)

    @cached_property
    def lowest(self) -> Array:
        return np.maximum(-self._rounded_down(-self.lower), self.lower)

    @cached_property
    def highest(self) -> Array:
        return np.minimum(self._rounded_down(self.upper), self.upper)

    @property
    def limits_rate(self) -> bool:
        return bool(np.isfinite(self.max_change).any())

    def step(self, in_force: Array, wanted: Array) -> Array:
        """The input that is nearest to `wanted`, of those that may follow `in_force`."""
        return self.nearest(self.within_reach(in_force, wanted))

    def step_in_pieces(self, in_force: Array, wanted: Pieces) -> Pieces:
        """Each input is within a step's rate both of `in_force` and of the input before it."""
        before, pieces = in_force, []
        ends = [times for times, _ in wanted[1:]] + [np.inf]
        for (times, values), end in zip(wanted, ends, strict=True):
            inputs = self.step(before, self.within_reach(in_force, values))
            # One that is replaced in the same moment is never applied.
            before = np.where((times < end)[:, None], inputs, before)
            pieces.append((times, before))
        return pieces

    def within_reach(self, in_force: Array, wanted: Array) -> Array:
        """`wanted`, cut to the rate and the bounds, but not yet rounded."""
        least = np.maximum(in_force - self.stride, self.lowest)
        most = np.minimum(in_force + self.stride, self.highest)
        return np.asarray(np.minimum(np.maximum(wanted, least), most))

    def nearest(self, inputs: Array) -> Array:
        """The nearest whole multiples within the bounds. A tie goes to the even one."""
        if self.resolution.any():
            with np.errstate(all="ignore"):
                rounded = np.rint(inputs / self.resolution) * self.resolution + 0.0
            inputs = np.where(np.isfinite(rounded), rounded, inputs)
        return np.asarray(np.minimum(np.maximum(inputs, self.lowest), self.highest))

    def _rounded_down(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            rounded = np.floor(values / self.resolution + _ROUNDING) * self.resolution
        return np.where(np.isfinite(rounded), rounded, values)
