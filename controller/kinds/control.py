"""What every kind of control does in a step.

Arrays have a leading axis of paths. A node runs one path and a sweep runs many, on the same code.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from lossyloop.plant.model import Array

Mask = NDArray[np.bool_]

NO_OFFSETS = -1


@dataclass(slots=True, eq=False)
class Decision:
    command: Array  # (path, input)
    offsets: Array  # (path, later step, input); zero beyond each path's count
    offset_counts: NDArray[np.intp]  # NO_OFFSETS where the packet leaves the buffer as it is
    matters: Mask  # whether the packet's fate can change an input; if not, it is withheld
    fell_back: Mask | None  # None in a step without a solve
    solved: Mask | bool = True  # in a step with one, for which paths


class Control(Protocol):
    def decide(self, step: int, states: Array) -> Decision:
        """Steps increase, but in real time some may be skipped."""

    def acknowledge(self, step: int, arrived: Mask) -> None:
        """Learn the fate of a decided step's packet. Fates come in order, but perhaps late."""
