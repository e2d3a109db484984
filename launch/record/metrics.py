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
        self._Q = Q
        self._R = R
        self._steps = np.zeros(paths)
        self._largest = np.zeros(paths)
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
        square_state = _inner(states, states)
        energy = _inner(applied, applied)
        null_percent = np.where(commands.any(axis=2), 0.0, 100.0)
        sent = sizes > 0
        terms = (cost, square_state, energy, null_percent, sent, sizes)  # in the order of METRICS
        self._sums += (np.array(terms) * weights).sum(axis=1)
        self._steps += weights.sum(axis=0)
        self._largest = np.maximum(self._largest, (abs(applied).max(axis=2) * weights).max(axis=0))

    def metrics(self) -> dict[str, Array]:
        """A mean over no steps is NaN."""
        means = self._sums[: len(MEANS)] / np.where(self._steps > 0, self._steps, np.nan)
        counts = self._sums[len(MEANS) :]
        return dict(zip(METRICS, (*means, *counts, self._largest), strict=True))


def _inner(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("spi,spi->sp", left, right))


class Durations:
    """Percentiles to 1%, from a histogram."""

    _BINS_PER_E_FOLD = 100

    def __init__(self) -> None:
        self.count = 0
        self._total = 0.0
        self._longest = 0.0
        self._bins: Counter[int] = Counter()

    def add(self, seconds: float) -> None:
        self.count += 1
        self._total += seconds
        self._longest = max(self._longest, seconds)
        self._bins[round(self._BINS_PER_E_FOLD * math.log(max(seconds, 1e-9)))] += 1

    def summary(self) -> dict[str, float] | None:
        if not self.count:
            return None
        bins, counts = np.array(sorted(self._bins.items())).T
        summary = {}
        for name, share in (("median", 0.5), ("p90", 0.9), ("p99", 0.99)):
            chosen = bins[np.searchsorted(counts.cumsum(), share * self.count)]
            summary[name] = min(math.exp(chosen / self._BINS_PER_E_FOLD), self._longest)
        return summary | {"max": self._longest, "mean": self._total / self.count}
