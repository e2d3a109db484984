"""Whether a jump system is stable in mean square, how fast it grows, and what it costs.

L keeps matrices semidefinite. So if rate X - L(X) is positive definite, the growth is below `rate`
exactly when X is positive definite too. That verdict holds however roughly X was found.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from lossyloop.controller.stability.jump_system import JumpSystem, NoFigure
from lossyloop.controller.stability.moments import Effort, Moments
from lossyloop.plant.model import Array

STABLE_BELOW = 1 - 1e-10  # a mode on the unit circle does not decay, however it is rounded
ROUNDING_DECIDES = "the loop is so near the edge, or so ill-conditioned, that rounding would decide"

_SMALL = 200  # entries of the moments, up to which the matrix of L is formed
_TOLERANCES = (5e-7, 5e-6)  # within which a crossing is confirmed, the best first
_NEGLIGIBLE_GROWTH = 1e-9


def clearance(system: JumpSystem, effort: Effort) -> float:
    """Above 0 if the system is stable, below if not, and 0 if rounding would decide."""
    parts = (Moments(part.balanced(), effort) for part in system.parts())
    return min(_clearance(part, STABLE_BELOW) for part in parts)


def is_stable(system: JumpSystem, effort: Effort) -> bool:
    found = clearance(system, effort)
    if not found:
        raise NoFigure(ROUNDING_DECIDES)
    return found > 0


def growth(system: JumpSystem, effort: Effort) -> float:
    """The spectral radius of L, for one step of the loop."""
    radius = max(_growth(Moments(part.balanced(), effort)) for part in system.parts())
    return float(radius ** (1 / system.period))


def cost(system: JumpSystem, effort: Effort) -> float:
    """The long-run mean cost of a step, for a stable system."""
    system = system.balanced()
    moments = Moments(system, effort)
    source, total = moments.cycle(np.zeros(moments.shape), noisy=True)
    left = source
    # Each pass solves for what the last one left, and so measures its error.
    for _ in range(5):
        if not left.any():
            return total / system.period
        is_first, before = left is source, np.linalg.norm(left)
        correction, left = moments.solve(1.0, left, 1e-8)
        _, change = moments.cycle(correction, noisy=False)
        total += change
        is_solved = np.linalg.norm(left) < 1e-3 * before
        if is_solved and abs(change) <= 1e-7 * total and not is_first:
            return total / system.period
    raise NoFigure(ROUNDING_DECIDES)


def crossing(signed: Callable[[float], float], unstable: float, stable: float) -> float:
    """Where a clearance changes its sign, between a point at which it is below 0 and one above."""
    from scipy.optimize import brentq

    bracket = [unstable, stable]

    def narrowing(point: float) -> float:
        value = signed(point)
        if value and min(bracket) < point < max(bracket):
            bracket[1 if value > 0 else 0] = point
        return value

    found = float(brentq(narrowing, unstable, stable, xtol=2e-7, rtol=1e-7, disp=False))
    # The search also stops where rounding would decide. Then the verdicts around it must be clear.
    for tolerance in _TOLERANCES:
        width = tolerance * max(found, 1)
        towards_stable = math.copysign(width, stable - unstable)
        for end, point in enumerate((found - towards_stable, found + towards_stable)):
            if abs(bracket[end] - found) > width:
                narrowing(point)
        if abs(bracket[1] - bracket[0]) < 2.001 * width:
            return found
    raise NoFigure(ROUNDING_DECIDES)


def _clearance(moments: Moments, rate: float) -> float:
    """About rate - growth, near the point where that is 0."""
    if not moments.system.is_random:
        return rate - moments.mean_growth or -_NEGLIGIBLE_GROWTH
    is_independent = moments.shape[0] == 1
    if is_independent and rate <= moments.mean_growth:  # chance can only add to the mean's growth
        return rate - moments.mean_growth - _NEGLIGIBLE_GROWTH
    identity = np.tile(np.eye(moments.system.size), (moments.shape[0], 1, 1))
    found, left = moments.solve(rate, identity, 0.05 / np.linalg.norm(identity))
    if not np.linalg.norm(left) < 0.5:
        return 0.0
    values = np.linalg.eigvalsh(found)
    size = float(abs(values).max())
    # Stable, X is at least (I - left) / rate. Unstable, it has a negative eigenvalue.
    if values.min() > 1e-15 * size:
        return 1 / size
    return -1 / size if values.min() < -1e-13 * size else 0.0


def _growth(moments: Moments) -> float:
    if not moments.system.is_random:
        return moments.mean_growth
    if math.prod(moments.shape) <= _SMALL:
        return float(abs(np.linalg.eigvals(_matrix_of(moments))).max())

    @cache
    def signed(rate: float) -> float:
        return _clearance(moments, rate)

    low = high = max(moments.mean_growth, 1e-3)
    first_step = min(max(abs(1 - low), 1e-4), 1) / 8
    step = first_step
    while True:
        high *= 1 + step
        step *= 2
        sign = signed(high)
        if sign > 0:
            break
        if sign < 0:
            low = high
        if high > 1e100:
            raise NoFigure(ROUNDING_DECIDES)
    step = first_step
    while signed(low) >= 0:
        low /= 1 + step
        step *= 2
        if low < _NEGLIGIBLE_GROWTH:
            raise NoFigure(ROUNDING_DECIDES)
    return crossing(signed, low, high)


def _matrix_of(moments: Moments) -> Array:
    units = np.eye(math.prod(moments.shape))
    return np.array([moments.advance(unit.reshape(moments.shape)).ravel() for unit in units]).T
