"""Whether a run is long enough for its averages to be long-run figures.

The ideal loop, LQR without losses or bounds, shows slow modes exactly, however few the paths.
The lower bound shows long outages and delays, and the Kalman filter its own slow modes. The paths
show what the input bounds and the real controller add.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lossyloop.controller.riccati import lqr_gain, lyapunov_sums, riccati
from lossyloop.plant.model import Array
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.bounds.feedback import Feedback
from lossyloop.study.analysis.lower_bound import regulator_of
from lossyloop.study.estimates.statistics import Sample, t_factor

_LEAST_ERROR = 0.01  # as shares of the figure
_GROSS_ERROR = 0.05  # as shares of the figure
_CONFIDENCE = 0.9999  # a grid has many cells, and few should be flagged by chance


class Trend(NamedTuple):
    """Both are shares of the figure, and are 0 where nothing can be told."""

    start: float = 0.0  # what the start adds to the average, over its settled value
    late: float = 0.0  # the change that is still under way after the first quarter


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
        return Trend()
    regulator = regulator_of(scenario)
    whole = regulator.bound(feedback)
    if not 0 < whole < math.inf:
        return Trend()
    missing = regulator.long_run_bound(feedback, (warmup + scenario.steps) // 2) / whole - 1
    return Trend(missing, missing)


def filter_trend(scenario: Scenario, warmup: int) -> Trend:
    """The filter's error starts at x0 less the first estimate, and moves to its steady size.

    A gain that varies in time does so much as the steady one that stands in for it.
    """
    feedback = Feedback.of(scenario)
    if scenario.wiring.direct or not feedback.is_filtered or not scenario.setting.kalman:
        return Trend()
    regulator = regulator_of(scenario)
    scale = regulator.bound(feedback, warmup)
    if not 0 < scale < math.inf:
        return Trend()
    (gain, steady, _), C = scenario.setting.kalman, scenario.setting.sensor.C
    kept = np.eye(len(gain)) - gain @ C
    error = kept @ (scenario.plant.x0 - scenario.wiring.sensors[0].first_estimate)
    surplus = np.outer(error, error) + steady @ (gain @ C).T - steady  # as L V = E C'
    moment_at = partial(second_moment, kept @ scenario.plant.A, surplus, 0 * error)
    return _exact_trend(moment_at, regulator.M, scale, warmup, scenario.steps)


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
        return Trend()
    P, closed_loop = loop
    W = scenario.noise.covariance
    moment_at = partial(second_moment, closed_loop, W, scenario.plant.x0)
    return _exact_trend(moment_at, -P, float(np.sum(P * W)), warmup, scenario.steps)


def _exact_trend(
    moment_at: Callable[[int], Array], weight: Array, level: float, warmup: int, steps: int
) -> Trend:
    """Where steps a to b cost (b - a) level + tr(weight (moment_at(b) - moment_at(a)))."""
    with np.errstate(all="ignore"):
        start, late = (
            float(np.sum(weight * (moment_at(steps) - moment_at(first)))) / (steps - first)
            for first in (warmup, (warmup + steps) // 2)
        )
    scale = level + max(start, 0.0)
    return Trend(start / scale, late / scale) if 0 < scale < math.inf else Trend()


def _ideal_loop(scenario: Scenario) -> tuple[Array, Array] | None:
    """P and A - BK, or None if the cost has no finite value. A dead link leaves the loop open."""
    A = scenario.plant.A
    B = scenario.plant.B
    Q, R, N = scenario.setting.stage_cost(scenario.weight("Q"), scenario.weight("R"))
    if Feedback.of(scenario).is_cut:
        B, N = np.zeros_like(B), None
    P = riccati(A, B, Q, R, N)
    if P is None:
        return None
    return P, A - B @ lqr_gain(A, B, R, P, N)


def second_moment(F: Array, W: Array, x0: Array, step: int) -> Array:
    """E[x x'] at a step of x+ = F x + w, where w has covariance W. Both are (states, states).

    It is F^n x0 x0' F^n' + the sum over k < n of F^k W F^k', built from the binary digits of n.
    """
    moment: Array = np.outer(x0, x0)
    for digit, (noise, power) in zip(reversed(f"{step:b}"), lyapunov_sums(F, W), strict=False):
        if digit == "1":
            moment = power @ moment @ power.T + noise
    return moment
