"""The state of a linear loop, and a controller's step on it.

A signal is a matrix here: the row of its coefficients on the loop's state z and this step's noises.
So one step of the loop is written as it runs, once for each outcome on the links.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lossyloop.controller.stability.arrivals import Lags
from lossyloop.controller.stability.jump_system import NoFigure
from lossyloop.plant.model import Array

_LARGEST_LOOP = 1000  # entries of z

Latest = dict[str, Array]  # by signal: what a step adds to its history


class Signals:
    """z holds the last few values of some signals, the newest first."""

    def __init__(self, histories: dict[str, tuple[int, int]], noises: int) -> None:
        """`histories` gives each signal's width, and how many of its values are kept."""
        self.size = sum(width * depth for width, depth in histories.values())
        if self.size > _LARGEST_LOOP:
            raise NoFigure(f"with its delays, the loop has over {_LARGEST_LOOP:,} states")
        rows = np.eye(self.size + noises)
        self.noises = rows[self.size :]
        self._past: dict[str, list[Array]] = {}
        for name, (width, depth) in histories.items():
            self._past[name] = [rows[ago * width : (ago + 1) * width] for ago in range(depth)]
            rows = rows[width * depth :]

    def past(self, name: str, ago: int = 1) -> Array:
        return self._past[name][ago - 1]

    def ago(self, name: str, steps: int, present: Array) -> Array:
        return self.past(name, steps) if steps else present

    def following(self, latest: Latest) -> Array:
        """z, one step on."""
        shifted = ([latest[name], *past[:-1]] for name, past in self._past.items() if past)
        return np.vstack([rows for history in shifted for rows in history])


# From what is read of y, and the lags of the measurements and the commands that arrive, to those
# commands. Each is the one that would have come if its lag is None.
Step = Callable[[Signals, Array, Lags, Lags], tuple[Array, Latest]]


class Feedback(NamedTuple):
    """A controller with its delays."""

    histories: dict[str, tuple[int, int]]
    reads: Array  # all that it needs of y is this times y
    step: Step
    alternative: tuple[float, Step] | None = None  # with the chance that it takes the step's place

    def ways(self) -> list[tuple[float, "Feedback"]]:
        if self.alternative is None:
            return [(1.0, self)]
        chance, step = self.alternative
        return [(1 - chance, self), (chance, self._replace(step=step))]
