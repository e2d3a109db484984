"""Running totals of the metrics, and of times, in constant memory."""

import math
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from lossyloop.actuator.buffer import Steps
from lossyloop.launch.record.step_response import STEP_METRICS
from lossyloop.plant.model import Array
from lossyloop.scenario.resolved import Scenario

MEANS = ("average_cost", "mean_square_state", "actuator_energy", "null_control_percent")
METRICS = (*MEANS, "packets_sent", "bytes_sent", "max_abs_input")
# The first needs a reference, the second state limits, and the others a step of a setpoint.
OPTIONAL_METRICS = ("tracking_rms", "limit_violation_percent", *STEP_METRICS)

_COUNTS = ("packets_sent", "bytes_sent")


class Totals:
    """The metrics of several paths at once. A run is the case of one path."""

    def __init__(self, scenario: Scenario, paths: int = 1) -> None:
        self._scenario = scenario
        self._Q, self._R = scenario.weight("Q"), scenario.weight("R")
        self._reference, self._limits = scenario.setting.reference, scenario.plant.limits
        self._steps = np.zeros(paths)
        self._largest = np.zeros(paths)
        names = [*MEANS, *_COUNTS, *optional_metrics(scenario)]
        self._sums = {name: np.zeros(paths) for name in names}

    def add(
        self,
        steps: Steps,
        states: Array,
        commands: Array,
        applied: Array,
        sizes: Array,
        costs: Array | None,
        counted: NDArray[np.bool_] | None = None,
    ) -> None:
        """Adds steps, each at the cost e'Qe + v'Rv for the deviations e and v from the target.

        Arrays are (step, path, ...). `sizes` is in bytes by actuator, and 0 if nothing was sent.
        `costs` are read only under exact timing, where the samples do not tell them.
        """
        weights = np.ones(applied.shape[:2]) if counted is None else counted
        states = self._scenario.plant.padded(states)
        errors, efforts = self._scenario.deviations(steps, states, applied)
        if costs is None or not self._scenario.is_exact:
            costs = _inner(errors @ self._Q, errors) + _inner(efforts @ self._R, efforts)
        terms = {
            "average_cost": costs,
            "mean_square_state": _inner(errors, errors),
            "actuator_energy": _inner(applied, applied),
            "null_control_percent": np.where(commands.any(axis=2), 0.0, 100.0),
            "packets_sent": np.count_nonzero(sizes, axis=2),
            "bytes_sent": sizes.sum(axis=2),
        }
        if self._reference:
            misses = states @ self._reference.track.T - self._reference.setpoints_at(steps)[:, None]
            terms["tracking_rms"] = _inner(misses, misses)
        if self._limits:
            terms["limit_violation_percent"] = 100.0 * self._limits.crossed(states)
        for name, term in terms.items():
            self._sums[name] += (term * weights).sum(axis=0)
        self._steps += weights.sum(axis=0)
        self._largest = np.maximum(self._largest, (abs(applied).max(axis=2) * weights).max(axis=0))

    def metrics(self) -> dict[str, Array]:
        """A mean over no steps is NaN."""
        steps = np.where(self._steps > 0, self._steps, np.nan)
        found = {name: total / steps for name, total in self._sums.items()}
        found |= {name: self._sums[name].copy() for name in _COUNTS}
        if self._reference:
            found["tracking_rms"] = np.sqrt(found["tracking_rms"])
        return found | {"max_abs_input": self._largest}


def optional_metrics(scenario: Scenario) -> list[str]:
    """The optional means that apply to the scenario."""
    causes = (scenario.reference, scenario.plant.limits)
    return [name for name, cause in zip(OPTIONAL_METRICS, causes, strict=False) if cause]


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
