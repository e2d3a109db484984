"""How the loop follows the steps of its setpoints: IAE, overshoot and settling time.

A setpoint's step is from its last value, or at the start from its signal's first value. It lasts
until that setpoint changes again. Each figure is from the true signal at the samples.
"""

import numpy as np
from numpy.typing import NDArray

from lossyloop.actuator.buffer import Steps
from lossyloop.controller.tracking.reference import Reference
from lossyloop.plant.model import Array
from lossyloop.scenario.resolved import Scenario

STEP_METRICS = ("iae", "overshoot_percent", "settling_time")

_BAND = 0.02  # of the step's size
_LAST_PART = 0.1  # of a step's duration, in which a signal that has settled is within the band
_SHORTEST_HOLD = 5  # samples. A value that is held for fewer is a part of a ramp


class StepResponse:
    """Of several paths at once, in constant memory. Times are in seconds, if there is a dt."""

    def __init__(self, scenario: Scenario, paths: int = 1) -> None:
        self._reference, self._shown = scenario.setting.reference, scenario.plant.shown
        self._dt, self._steps, self._seen = scenario.plant.dt or 1.0, scenario.steps, 0
        self._absolute, self._overshoot, self._settling = np.zeros((3, paths))
        self._schedule: Array | None = None  # of the steps, if there are any

    def add(self, steps: Steps, states: Array, live: NDArray[np.bool_] | None = None) -> None:
        """`states` is (step, path, state). A path that is not `live` has diverged."""
        if self._reference is None or (self._seen and self._schedule is None):
            return
        signals = states[..., : self._shown] @ self._reference.track[:, : self._shown].T
        if not self._seen:  # an external plant need not start at x0
            self._schedule = _schedule(self._reference, signals[0, 0], self._steps)
        self._seen += len(steps)
        if self._schedule is None:
            return
        rows, now = self._reference.rows_at(steps), steps[:, None, None]
        size, start, end = self._schedule[:, rows, None]
        errors = signals - self._reference.setpoints[rows, None]
        if live is not None:
            errors *= live[..., None]
            self._settling[~live.all(axis=0)] = np.inf
        self._absolute += abs(errors).sum(axis=(0, 2))
        shares = np.where(np.isnan(size), 0.0, errors / size)
        self._overshoot = np.maximum(self._overshoot, shares.max(axis=(0, 2)))
        is_last_part = now + 1 > end - _LAST_PART * (end - start)
        needed = np.where(is_last_part, np.inf, now + 1 - start)
        outside = np.where(abs(shares) < _BAND, 0.0, needed)
        self._settling = np.maximum(self._settling, outside.max(axis=(0, 2)))

    def metrics(self) -> dict[str, Array]:
        """Empty if there is no step. A path that did not settle, or was cut short, has NaN."""
        if self._schedule is None:
            return {}
        has_settled = np.isfinite(self._settling) & (self._seen >= self._steps)
        return {
            "iae": self._dt * self._absolute,
            "overshoot_percent": 100 * self._overshoot,
            "settling_time": np.where(has_settled, self._dt * self._settling, np.nan),
        }


def _schedule(reference: Reference, first: Array, end_of_run: int) -> Array | None:
    """The `_steps_of` each setpoint, along the last axis. None if none has a step."""
    starts = np.minimum(reference.starts, end_of_run)
    columns = zip(reference.setpoints.T, first, strict=True)
    steps = np.stack([_steps_of(values, y, starts, end_of_run) for values, y in columns], axis=-1)
    return steps if np.isfinite(steps[0]).any() else None


def _steps_of(values: Array, first: float, starts: Steps, end_of_run: int) -> Array:
    """For each row of one setpoint's schedule: the size, the start and the end of its step.

    The size is NaN where there is none.
    """
    is_change = np.r_[True, np.diff(values) != 0]
    begins, levels = starts[is_change], values[is_change]
    ends = np.r_[begins[1:], end_of_run]
    is_held = ends - begins >= _SHORTEST_HOLD
    sizes = np.full(len(levels), np.nan)
    sizes[is_held] = np.diff(levels[is_held], prepend=first)
    sizes[abs(sizes) <= 1e-9 * abs(levels)] = np.nan  # none but for rounding
    return np.array([sizes, begins, ends])[:, np.cumsum(is_change) - 1]
