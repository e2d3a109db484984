"""Means, standard errors and 95% intervals, gathered batch by batch."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lossyloop.launch.record.metrics import METRICS, OPTIONAL_METRICS
from lossyloop.plant.model import Array

AVERAGED = (*METRICS, *OPTIONAL_METRICS, "solves")


class Estimate(NamedTuple):
    value: float
    stderr: float


def t_factor(paths: int, confidence: float = 0.95) -> float:
    """The standard errors on each side of an interval, by Student's t. NaN for one path."""
    from scipy.special import stdtrit

    return float(stdtrit(paths - 1, (1 + confidence) / 2))


class Mean:
    """A mean m and its sum of squared deviations S, merged from groups a and b of n_a and n_b rows:

        m = m_a + d n_b / n,    S = S_a + S_b + d^2 n_a n_b / n,    d = m_b - m_a

    This is the update of Chan, Golub and LeVeque, which stays accurate when S is small beside m^2.
    """

    def __init__(self) -> None:
        self.count = 0
        self.value: Array = np.zeros(())
        self.squares: Array = np.zeros(())

    def merge(self, count: int, mean: Array, squares: Array) -> None:
        gap = mean - self.value
        total = self.count + count
        self.squares = self.squares + squares + gap * (gap * (self.count * count / total))
        self.value = self.value + gap * (count / total)
        self.count = total

    @property
    def stderr(self) -> Array:
        """NaN for a single sample."""
        if self.count < 2:
            return np.full_like(self.squares, math.nan)
        return np.asarray(np.sqrt(self.squares / (self.count * (self.count - 1))))


class Sample(Mean):
    """A mean of rows that also knows each column's skewness."""

    def __init__(self) -> None:
        super().__init__()
        self._cubes: Array = np.zeros(())  # the sum of cubed deviations

    def add(self, rows: Array) -> None:
        count = self.count
        mean = self.value
        squares = self.squares
        self.merge(len(rows), rows.mean(axis=0), rows.var(axis=0) * len(rows))
        shift = mean - self.value
        earlier = self._cubes + 3 * shift * squares + count * shift**3
        self._cubes = earlier + ((rows - self.value) ** 3).sum(axis=0)

    @property
    def skewness(self) -> Array:
        """NaN where all rows agree."""
        with np.errstate(all="ignore"):
            return np.asarray(math.sqrt(self.count) * self._cubes / self.squares**1.5)


def metric_matrix(result: Mapping[str, Array]) -> Array:
    """A metric that the scenario does not have is NaN."""
    absent = np.full(len(result["diverged"]), math.nan)
    return np.column_stack([result.get(name, absent) for name in AVERAGED])


def estimates(mean: Mean) -> dict[str, Estimate]:
    """By metric, from the mean of a `metric_matrix`. Those that the scenario lacks are left out."""
    found = dict(
        zip(AVERAGED, map(Estimate, mean.value.tolist(), mean.stderr.tolist()), strict=True)
    )
    lacking = {name for name in OPTIONAL_METRICS if math.isnan(found[name].value)}
    if "iae" not in lacking:
        lacking.discard("settling_time")  # it is NaN if a path does not settle
    return {name: estimate for name, estimate in found.items() if name not in lacking}
