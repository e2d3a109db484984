"""dx/dt = f(x, u) over one step with u held, for many paths at once.

Each path has its own step sizes and its own choice of method, and nothing is remembered between
steps, so a path's result does not depend on its batch. SciPy's solvers share one step size, and
would cost a Python loop over the paths.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from lossyloop.plant.model import Array

Derivative = Callable[[Array, Array], Array]  # of states and inputs, with paths on axis 0

_TOLERANCE = 1e-10
_FLOOR = 1e-4  # of a state's usual size: below it, the tolerance is absolute
_ORDER = 8
_STIFF = 30.0  # time constants of the fastest mode, in what is left of the step
_STIFFNESS_PERIOD = 8  # attempts between two looks at the Jacobian
_MOST_ATTEMPTS = 2000
_SHORTEST = 1e-15  # as a share of the step
_INSTANT = 1e-13  # likewise: a stride this short may cross a switch, which is then timed as well


class Stuck(Exception):
    """No stride is short enough to get past this state, at which f may be `undefined`."""

    def __init__(self, state: Array, applied: Array, *, undefined: bool) -> None:
        self.state, self.applied, self.undefined = state, applied, undefined


class Integrator:
    def __init__(self, derivative: Derivative, dt: float, sizes: Array, divergence: float) -> None:
        """`sizes` are the states' usual ones. A path stops where it passes `divergence`."""
        self._derivative, self._dt = derivative, dt
        self._floor, self._divergence = _FLOOR * sizes, divergence
        self._first_look = 2
        _dormand_prince()  # a slow import, which must not fall into a real-time step

    def expect(self, state: Array, applied: Array) -> None:
        """If the plant is stiff here, no step begins with an explicit attempt."""
        if self._is_stiff(state[None], applied[None], np.array([self._dt]))[0]:
            self._first_look = 0

    def advance(self, states: Array, applied: Array, durations: Array | float = 1.0) -> Array:
        """Each path for its own duration, in steps."""
        states = states.copy()
        left = np.full(len(states), self._dt) * durations
        strides = left.copy()
        stiff = np.zeros(len(states), bool)
        going = np.flatnonzero(left > 0)
        for attempt in range(_MOST_ATTEMPTS):
            if attempt % _STIFFNESS_PERIOD == self._first_look:
                unsure = going[~stiff[going]]
                stiff[unsure] = self._is_stiff(states[unsure], applied[unsure], left[unsure])
            for method, paths in (
                (self._explicit, going[~stiff[going]]),
                (self._implicit, going[stiff[going]]),
            ):
                if not len(paths):
                    continue
                stride = np.minimum(strides[paths], left[paths])
                reached, error = method(states[paths], applied[paths], stride[:, None])
                error[~np.isfinite(error + reached.sum(axis=1))] = np.inf
                good = (error <= 1) | (np.isfinite(error) & (stride <= _INSTANT * self._dt))
                error[good] = np.minimum(error[good], 1)
                states[paths[good]] = reached[good]
                left[paths[good]] -= stride[good]
                strides[paths] = stride * np.clip(0.8 * (error + 1e-30) ** (-1 / _ORDER), 0.1, 10)
            going = np.flatnonzero((left > 0) & (abs(states).sum(axis=1) <= self._divergence))
            if not len(going):
                return states
            if strides[going].min() < _SHORTEST * self._dt:
                break
        worst = going[strides[going].argmin()]
        raise self._stuck(states[worst], applied[worst], strides[worst])

    def _stuck(self, state: Array, applied: Array, stride: float) -> Stuck:
        """Looks a little ahead for the edge of the function's domain."""
        slope = self._derivative(state[None], applied[None])[0]
        for seconds in (0, 10 * stride, 1e-9 * self._dt, 1e-6 * self._dt):
            ahead = state + seconds * slope if seconds else state
            if not np.isfinite(self._derivative(ahead[None], applied[None])).all():
                return Stuck(ahead, applied, undefined=True)
        return Stuck(state, applied, undefined=False)

    def _explicit(self, states: Array, applied: Array, stride: Array) -> tuple[Array, Array]:
        """Dormand and Prince's method of order 8: the states, and their error over the allowed."""
        stages, weights = _dormand_prince()
        slopes = np.empty((len(stages), states.size))
        for number, row in enumerate(stages):
            lean = (row[:number] @ slopes[:number]).reshape(states.shape)
            slopes[number] = self._derivative(states + stride * lean, applied).ravel()
        change, fifth, third = stride * (weights @ slopes).reshape(3, *states.shape)
        reached = states + change
        fine, coarse = self._excess(fifth, states, reached), self._excess(third, states, reached)
        return reached, fine**2 / (np.hypot(fine, 0.1 * coarse) + 1e-300)

    def _implicit(self, states: Array, applied: Array, stride: Array) -> tuple[Array, Array]:
        """Linearly implicit Euler in 1, 2, ... 8 parts, extrapolated to parts of no length."""
        slope, jacobian = self._jacobian(states, applied)
        parts = stride / np.arange(1, _ORDER + 1)[:, None, None]  # (count of parts, path, 1)
        try:
            damping = np.linalg.inv(np.eye(states.shape[1]) - parts[..., None] * jacobian)
        except np.linalg.LinAlgError:
            return states, np.full(len(states), np.inf)
        last = np.einsum("cpij,cpj->cpi", damping, parts * slope)
        changes = last.copy()
        for done in range(1, _ORDER):
            slopes = self._on_copies(states + changes[done:], applied)
            if done == 1:
                bends = slopes - slope - np.einsum("pij,cpj->cpi", jacobian, changes[1:])
            last[done:] = np.einsum("cpij,cpj->cpi", damping[done:], parts[done:] * slopes)
            changes[done:] += last[done:]
        reached = states + _extrapolated(changes, 1)
        error = self._excess(reached - states - _extrapolated(changes[1:], 2), states, reached)
        # A switch in f could hide in the first or the last eighth, where no part looks.
        early = _extrapolated(bends, 2)
        late = self._derivative(reached, applied) - _extrapolated((last / parts)[1:], 2)
        for residual in (early, late):
            missed = np.einsum("pij,pj->pi", damping[-1], parts[-1] * residual)
            error = np.maximum(error, self._excess(missed, states, reached) / 10)
        return reached, error / 10

    def _excess(self, error: Array, before: Array, after: Array) -> Array:
        allowed = _TOLERANCE * (np.maximum(abs(before), abs(after)) + self._floor)
        return np.asarray((abs(error) / allowed).max(axis=1))

    def _is_stiff(self, states: Array, applied: Array, seconds: Array) -> NDArray[np.bool_]:
        if not len(states):
            return np.zeros(0, bool)
        _, jacobian = self._jacobian(states, applied)
        return np.asarray(-np.linalg.eigvals(jacobian).real.min(axis=1) * seconds > _STIFF)

    def _jacobian(self, states: Array, applied: Array) -> tuple[Array, Array]:
        """The slope and its Jacobian, whose errors cost time and not accuracy."""
        count = states.shape[1]
        nudges = 1e-7 * (abs(states) + self._floor / _FLOOR)
        directions = np.eye(count + 1, count, -1)[:, None]
        slopes = self._on_copies(states + directions * nudges, applied)
        jacobian = (slopes[1:] - slopes[0]).transpose(1, 2, 0) / nudges[:, None]
        return slopes[0], np.where(np.isfinite(jacobian), jacobian, 0.0)

    def _on_copies(self, states: Array, applied: Array) -> Array:
        """For states of shape (copy, path, state)."""
        rows = states.reshape(-1, states.shape[-1])
        return self._derivative(rows, np.tile(applied, (len(states), 1))).reshape(states.shape)


@cache
def _dormand_prince() -> tuple[Array, Array]:
    """The stages, and the weights of the step and of its two estimates of error."""
    from scipy.integrate import DOP853

    return DOP853.A, np.array([DOP853.B, DOP853.E5[:-1], DOP853.E3[:-1]])


def _extrapolated(values: Array, first: int) -> Array:
    """From results in `first`, `first` + 1, ... parts, on axis 0."""
    return np.asarray(np.einsum("c,cpi->pi", _lagrange_weights(first), values))


@cache
def _lagrange_weights(first: int) -> Array:
    counts = range(first, _ORDER + 1)
    return np.array([np.prod([n / (n - other) for other in counts if other != n]) for n in counts])
