"""Whether a run is long enough for its averages to be long-run figures.

The ideal loop, LQR without losses or bounds, shows slow modes exactly, however few the paths.
The limit shows long outages and delays, and the Kalman filter its own slow modes. The paths show
what the bounds and the real controller add.
"""

import math
from typing import NamedTuple

import numpy as np

from lossyloop.controller.riccati import lqr_gain, riccati
from lossyloop.plant.model import Array
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.lower_bound import Feedback, Regulator
from lossyloop.study.estimates.statistics import Sample, t_factor

_LEAST_ERROR = 0.01  # as shares of the figure
_GROSS_ERROR = 0.05  # as shares of the figure
_CONFIDENCE = 0.9999  # a grid has many cells, and few should be doubted by chance


class Trend(NamedTuple):
    """Both are shares of the figure, and are 0 where nothing can be told."""

    start: float  # what the start adds to the average, over its settled value
    late: float  # the change that is still under way after the first quarter


def judge(trends: list[Trend], relative_error: float, warmup: int) -> str | None:
    """Gives "short_run", or "transient" for a settled run whose start the user chose to count."""
    tolerance = min(max(_LEAST_ERROR, relative_error), _GROSS_ERROR)
    if any(abs(trend.late) > _GROSS_ERROR or trend.start < -_GROSS_ERROR for trend in trends):
        return "short_run"
    if any(abs(trend.start) > tolerance for trend in trends):
        return "short_run" if warmup else "transient"
    return None


def trend_columns(quarters: Array) -> Array:
    """From each path's mean in each quarter, its level and the two parts of a Trend."""
    level = quarters.mean(axis=1)
    start = level - quarters[:, 1:].mean(axis=1)
    return np.column_stack([level, start, quarters[:, 3] - quarters[:, 1]])


def measured_trend(columns: Sample) -> Trend:
    """Only what chance cannot explain."""
    level, start, late = columns.value.tolist()
    _, start_margin, late_margin = (t_factor(columns.count, _CONFIDENCE) * columns.stderr).tolist()
    return Trend(
        start=start / level if abs(start) > start_margin else 0.0,
        late=late / level if abs(late) > late_margin else 0.0,
    )


def outage_trend(scenario: Scenario, warmup: int) -> Trend:
    """Halfway through the counted steps, no outage can yet have lasted longer than the run."""
    feedback = Feedback.of(scenario)
    if feedback.is_replayed:
        return Trend(0.0, 0.0)
    regulator = Regulator(scenario)
    whole = regulator.bound(feedback)
    if not 0 < whole < math.inf:
        return Trend(0.0, 0.0)
    missing = regulator.long_run_bound(feedback, (warmup + scenario.steps) // 2) / whole - 1
    return Trend(missing, missing)


def filter_trend(scenario: Scenario, warmup: int) -> Trend:
    """The filter's error starts at x0 less the first estimate, and moves to its steady size."""
    sensing = scenario.wiring.sensing
    if sensing is None or sensing.sensor.is_exact or scenario.wiring.direct or not sensing.kalman:
        return Trend(0.0, 0.0)
    regulator = Regulator(scenario)
    scale = regulator.bound(Feedback.of(scenario), warmup)
    if not 0 < scale < math.inf:
        return Trend(0.0, 0.0)
    gain = sensing.kalman.gain
    kept = np.eye(len(gain)) - gain @ sensing.sensor.C
    flow = kept @ scenario.plant.A
    error = kept @ (scenario.plant.x0 - sensing.first_estimate)
    surplus = np.outer(error, error) + gain @ sensing.sensor.covariance @ gain.T
    surplus -= sensing.kalman.error

    def excess(first: int) -> float:
        """Of the average cost from step `first` on, over the long-run cost."""
        before = second_moment(flow, surplus, 0 * error, first)
        after = second_moment(flow, surplus, 0 * error, scenario.steps)
        return float(np.sum(regulator.M * (after - before))) / (scenario.steps - first)

    start = excess(warmup)
    scale += max(start, 0.0)
    return Trend(start / scale, excess((warmup + scenario.steps) // 2) / scale)


def starts_high(scenario: Scenario, warmup: int) -> bool:
    """Whether x0 still raises the ideal loop's mean square by a tenth at the first counted step."""
    loop = _ideal_loop(scenario)
    if loop is None:
        return False
    _, closed_loop = loop
    W = scenario.noise.covariance
    x0 = scenario.plant.x0
    with np.errstate(all="ignore"):
        first = np.trace(second_moment(closed_loop, W, x0, warmup))
        last = np.trace(second_moment(closed_loop, W, x0, scenario.steps))
    return bool(first > 1.1 * last)


def ideal_trend(scenario: Scenario, warmup: int) -> Trend:
    """Under LQR, steps a to b cost (b - a) tr(P W) + E[x'Px at a] - E[x'Px at b]."""
    loop = _ideal_loop(scenario)
    if loop is None:
        return Trend(0.0, 0.0)
    P, closed_loop = loop
    W = scenario.noise.covariance
    x0 = scenario.plant.x0

    def excess(first: int) -> float:
        """Of the average cost from step `first` on, over the long-run cost."""
        before = second_moment(closed_loop, W, x0, first)
        after = second_moment(closed_loop, W, x0, scenario.steps)
        return float(np.sum(P * (before - after))) / (scenario.steps - first)

    with np.errstate(all="ignore"):
        start = excess(warmup)
        late = excess((warmup + scenario.steps) // 2)
    scale = float(np.sum(P * W)) + max(start, 0.0)
    if not 0 < scale < math.inf:
        return Trend(0.0, 0.0)
    return Trend(start / scale, late / scale)


def _ideal_loop(scenario: Scenario) -> tuple[Array, Array] | None:
    """P and A - BK, or None if the cost has no finite value. A dead link leaves the loop open."""
    A = scenario.plant.A
    B = scenario.plant.B
    R = scenario.weight("R")
    if Feedback.of(scenario).is_cut:
        B = np.zeros_like(B)
    P = riccati(A, B, scenario.weight("Q"), R)
    if P is None:
        return None
    return P, A - B @ lqr_gain(A, B, R, P)


def second_moment(flow: Array, noise: Array, x0: Array, step: int) -> Array:
    """E[x x'] at a step. Each pass doubles the stride that `flow` and `noise` describe."""
    moment: Array = np.outer(x0, x0)
    for digit in reversed(f"{step:b}"):
        if digit == "1":
            moment = flow @ moment @ flow.T + noise
        noise = flow @ noise @ flow.T + noise
        flow = flow @ flow
    return moment
