"""The sensor, y = C x + v with Gaussian v."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lossyloop.plant.model import Array
from lossyloop.plant.noise import Noise


@dataclass(frozen=True, eq=False)
class Sensor:
    C: Array
    covariance: Array

    @cached_property
    def noise(self) -> Noise:
        return Noise("gaussian", self.covariance)

    @cached_property
    def is_exact(self) -> bool:
        """Whether one measurement tells the whole state."""
        rows = abs(self.C).max(axis=1, keepdims=True)
        rank = np.linalg.matrix_rank(self.C / np.where(rows > 0, rows, 1.0))
        return bool(rank == self.C.shape[1] and not self.covariance.any())

    def measure(self, states: Array, noise: Array) -> Array:
        return np.asarray(states.dot(self.C.T) + noise)


class Readings(NamedTuple):
    """One step's measurement packets. Each repeats the measurements that may have been missed."""

    step: int
    values: Array  # (path, step, output), oldest first and ending at `step`
