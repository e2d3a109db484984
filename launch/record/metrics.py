"""Running totals of the metrics, and of times, in constant memory."""

import math
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from lossyloop.plant.model import Array

MEANS = ("average_cost", "mean_square_state", "actuator_energy", "null_control_percent")
METRICS = (*MEANS, "packets_sent", "bytes_sent", "max_abs_input")


class Totals:
    """The metrics of several paths at once. A run is the case of one path."""

    def __init__(self, Q: Array, R: Array, paths: int = 1) -> None:
        self._Q, self._R = Q, R
        self._steps, self._largest = np.zeros((2, paths))
        self._sums = np.zeros((len(METRICS) - 1, paths))

    def add(
        self,
        states: Array,
        commands: Array,
        applied: Array,
        sizes: Array,
        counted: NDArray[np.bool_] | None = None,
    ) -> None:
        """Arrays are (step, path, ...). `sizes` is in bytes, and 0 where nothing was sent."""
        weights = np.ones(sizes.shape) if counted is None else counted
        cost = _inner(states @ self._Q, states) + _inner(applied @ self._R, applied)
        null = 100.0 * ~commands.any(axis=2)
        terms = (cost, _inner(states, states), _inner(applied, applied), null, sizes > 0, sizes)
        self._sums += (np.array(terms) * weights).sum(axis=1)
        self._steps += weights.sum(axis=0)
        self._largest = np.maximum(self._largest, (abs(applied).max(axis=2) * weights).max(axis=0))

    def metrics(self) -> dict[str, Array]:
        """A mean over no steps is NaN."""
        means = self._sums[: len(MEANS)] / np.where(self._steps > 0, self._steps, np.nan)
        return dict(zip(METRICS, (*means, *self._sums[len(MEANS) :], self._largest), strict=True))


def _inner(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("spi,spi->sp", left, right))


class Durations:
    """Percentiles to 1%, from a histogram."""

    _BINS_PER_E_FOLD = 100

    def __init__(self) -> None:
        self.count, self._total, self._longest = 0, 0.0, 0.0
        self._bins: Counter[int] = Counter()

    def add(self, seconds: float) -> None:
        self.count, self._total = self.count + 1, self._total + seconds
        self._longest = max(self._longest, seconds)
        self._bins[round(self._BINS_PER_E_FOLD * math.log(max(seconds, 1e-9)))] += 1

    def summary(self) -> dict[str, float] | None:
        if not self.count:
            return None
        bins, counts = np.array(sorted(self._bins.items())).T
        shares = {"median": 0.5, "p90": 0.9, "p99": 0.99}
        chosen = bins[np.searchsorted(counts.cumsum(), np.array([*shares.values()]) * self.count)]
        values = np.minimum(np.exp(chosen / self._BINS_PER_E_FOLD), self._longest).tolist()
        extremes = {"max": self._longest, "mean": self._total / self.count}
        return dict(zip(shares, values, strict=True)) | extremes
