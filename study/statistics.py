"""Means and standard errors, gathered batch by batch."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from lossyloop.plant.model import Array
from lossyloop.study.paths import PATH_METRICS, Arrays

Z_95 = 1.96  # standard errors on each side of a 95% interval
AVERAGED = tuple(name for name in PATH_METRICS if name != "solver_fallbacks")


class Mean:
    """Chan's update, which stays accurate when the spread is small beside the mean."""

    def __init__(self) -> None:
        self.count = 0
        self.value: Array = np.zeros(())
        self._spread: Array = np.zeros(())

    def add(self, samples: Array) -> None:
        self.merge(len(samples), samples.mean(axis=0), samples.var(axis=0) * len(samples))

    def merge(self, count: int, mean: Array, spread: Array) -> None:
        gap, total = mean - self.value, self.count + count
        self._spread = self._spread + spread + gap * (gap * (self.count * count / total))
        self.value, self.count = self.value + gap * (count / total), total

    @property
    def stderr(self) -> Array:
        """NaN for a single sample."""
        return np.asarray(np.sqrt(self._spread / (self.count * (self.count - 1) or np.nan)))


def metric_matrix(result: Arrays) -> Array:
    return np.column_stack([result[name] for name in AVERAGED])


def named(mean: Mean) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value, error in zip(AVERAGED, mean.value.tolist(), mean.stderr.tolist(), strict=True):
        fields |= {name: value, f"{name}_stderr": error}
    return fields


def peak(means: Array, stderrs: Array) -> tuple[float, float]:
    """The largest mean, and its standard error."""
    step = means.argmax()
    return float(means[step]), float(stderrs[step])


def describe_cell(results: Iterable[Arrays], warmup: int) -> tuple[dict[str, Any], Mean]:
    """A cell's metrics, and its mean of |x|^2 at each step."""
    metrics, squares, diverged, fallbacks = Mean(), Mean(), 0, 0
    for result in results:
        metrics.add(metric_matrix(result))
        squares.merge(len(result["diverged"]), result["square_mean"], result["square_spread"])
        diverged += int(result["diverged"].sum())
        fallbacks += int(result["solver_fallbacks"].sum())
    bound, bound_stderr = peak(squares.value[warmup:], squares.stderr[warmup:])
    return {
        "paths": metrics.count,
        "diverged": diverged,
        "solver_fallbacks": fallbacks,
        **named(metrics),
        "mean_square_bound": bound,
        "mean_square_bound_stderr": bound_stderr,
    }, squares
