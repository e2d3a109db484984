"""Means, standard errors and 95% intervals, gathered batch by batch."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from lossyloop.launch.record.metrics import METRICS, OPTIONAL_METRICS
from lossyloop.plant.model import Array

AVERAGED = (*METRICS, *OPTIONAL_METRICS, "solves")


def t_factor(paths: int, confidence: float = 0.95) -> float:
    """The standard errors on each side of an interval, by Student's t. NaN for one path."""
    from scipy.special import stdtrit

    return float(stdtrit(paths - 1, (1 + confidence) / 2))


class Mean:
    """Chan's update, which stays accurate when the spread is small beside the mean."""

    def __init__(self) -> None:
        self.count = 0
        self.value: Array = np.zeros(())
        self.spread: Array = np.zeros(())  # the sum of squared deviations

    def merge(self, count: int, mean: Array, spread: Array) -> None:
        gap = mean - self.value
        total = self.count + count
        self.spread = self.spread + spread + gap * (gap * (self.count * count / total))
        self.value = self.value + gap * (count / total)
        self.count = total

    @property
    def stderr(self) -> Array:
        """NaN for a single sample."""
        if self.count < 2:
            return np.full_like(self.spread, math.nan)
        return np.asarray(np.sqrt(self.spread / (self.count * (self.count - 1))))


class Sample(Mean):
    """A mean of rows that also knows how lopsided each column is."""

    def __init__(self) -> None:
        super().__init__()
        self._cubes: Array = np.zeros(())  # the sum of cubed deviations

    def add(self, rows: Array) -> None:
        count = self.count
        mean = self.value
        spread = self.spread
        self.merge(len(rows), rows.mean(axis=0), rows.var(axis=0) * len(rows))
        shift = mean - self.value
        earlier = self._cubes + 3 * shift * spread + count * shift**3
        self._cubes = earlier + ((rows - self.value) ** 3).sum(axis=0)

    @property
    def skewness(self) -> Array:
        """NaN where all rows agree."""
        with np.errstate(all="ignore"):
            return np.asarray(math.sqrt(self.count) * self._cubes / self.spread**1.5)


def metric_matrix(result: Mapping[str, Array]) -> Array:
    """A metric that the scenario does not have is NaN."""
    absent = np.full(len(result["diverged"]), math.nan)
    return np.column_stack([result.get(name, absent) for name in AVERAGED])


def named(mean: Mean) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value, error in zip(AVERAGED, mean.value.tolist(), mean.stderr.tolist(), strict=True):
        if name not in OPTIONAL_METRICS or not math.isnan(value):
            fields |= {name: value, f"{name}_stderr": error}
    return fields
