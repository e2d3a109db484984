"""The recent past of a quantity, on every path."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(slots=True, eq=False)
class Window:
    """An array (path, step, ...) that is indexed by step, and forgets what is older than `depth`.

    Steps lie side by side in memory, so a span of them is a view that can be written to.
    """

    values: NDArray[Any]
    depth: int
    blank: float
    first: int  # the step of the first column

    @classmethod
    def of(cls, paths: int, depth: int, blank: float, shape: tuple[int, ...] = ()) -> "Window":
        return cls(np.full((paths, 2 * depth + 2, *shape), blank), depth, blank, -depth)

    def reach(self, step: int) -> None:
        """Make room for this step. New steps are blank."""
        if step - self.first >= self.values.shape[1]:
            first = step - self.depth
            kept = self.values[:, first - self.first :].copy()
            self.values[:] = self.blank
            self.values[:, : kept.shape[1]] = kept
            self.first = first

    def repeat(self, step: int, *, through: int) -> None:
        """Make room, and give all steps after this one its value."""
        value = self.values[:, step - self.first, None]
        if through - self.first >= self.values.shape[1]:
            value = value.copy()
            self.reach(through)
        self.values[:, max(step + 1 - self.first, 0) : through + 1 - self.first] = value

    def at(self, step: int) -> NDArray[Any]:
        return self.values[:, step - self.first]

    def span(self, first: int, end: int) -> NDArray[Any]:
        return self.values[:, first - self.first : end - self.first]
