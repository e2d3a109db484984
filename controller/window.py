"""The recent past of a quantity, on every path."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


class Window:
    """An array (path, step, ...) that is indexed by step, and forgets what is older than `depth`.

    Steps lie side by side in memory, so a span of them is a view that can be written to.
    """

    def __init__(self, paths: int, depth: int, blank: Any, shape: tuple[int, ...] = ()) -> None:
        self._depth, self._blank = depth, blank
        self.values: NDArray[Any] = np.full((paths, 2 * depth + 2, *shape), blank)
        self._first = -depth  # the step of the first column

    def reach(self, step: int) -> None:
        """Make room for this step. New steps are blank."""
        columns = self.values.shape[1]
        if step - self._first >= columns:
            first = step - self._depth
            kept = self.values[:, first - self._first :].copy()
            self.values[:] = self._blank
            self.values[:, : kept.shape[1]] = kept
            self._first = first

    def repeat(self, step: int, *, through: int) -> None:
        """Make room, and give all steps after this one its value."""
        value = self.values[:, step - self._first, None]
        if through - self._first >= self.values.shape[1]:
            value = value.copy()
            self.reach(through)
        self.values[:, max(step + 1 - self._first, 0) : through + 1 - self._first] = value

    def put(self, step: int, values: NDArray[Any]) -> None:
        self.values[:, step - self._first] = values

    def at(self, step: int) -> NDArray[Any]:
        return self.values[:, step - self._first]

    def span(self, first: int, end: int) -> NDArray[Any]:
        return self.values[:, first - self._first : end - self._first]
