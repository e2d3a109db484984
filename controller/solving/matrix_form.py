"""The formulation for DAQP and PIQP: matrices assembled once, and vectors updated for each solve.

A small solve is a few microseconds of solver and as many of NumPy, so this file and the planner
prefer `dot` and `count_nonzero` to their slower equivalents `@` and `any`.
"""

from functools import lru_cache

import numpy as np

from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.drift import drift_bounds
from lossyloop.controller.qp.policy import DROPOUT
from lossyloop.controller.qp.standard_form import Objective, StandardForm
from lossyloop.controller.qp_solvers import ACCURACY, Daqp, Piqp
from lossyloop.controller.solving.shortcuts.regions import RegionCache, Solved
from lossyloop.controller.solving.shortcuts.unconstrained import UnconstrainedOptimum
from lossyloop.plant.model import Array

# Past this the QP is all but linear, and a steeper slope would only cost digits.
_STEEPEST = 1e5
_WORTH_DEFERRING = 10_000  # variables; setting up a solver that may never be needed takes seconds
_WORTH_REGIONS = 200  # states solved; a shorter run would not repay learning them
_ZERO = np.zeros(1)


class MatrixForm:
    def __init__(self, qp: QP, solver: str, *, hold_signs: bool = True) -> None:
        self._qp, self._name, self._size = qp, solver, qp.layout.size
        self._objective = objective = Objective(qp)
        self._signs = _likely_signs(qp, objective) if hold_signs else np.zeros(self._size)
        self._unconstrained = UnconstrainedOptimum(qp, objective.gain, objective.rest)
        self._regions = RegionCache(qp.layout.states, self._size)
        self.accuracy = ACCURACY[solver]
        self._snap = np.array(self.accuracy)  # NumPy would convert a float in every call
        self._assembled, self._states_solved = False, 0
        if not self._unconstrained.serves or self._size <= _WORTH_DEFERRING:
            self._assemble()

    def solve(self, states: Array, directions: Array, required: Array | float) -> Array:
        self._states_solved += len(states)
        if isinstance(required, float) and len(states) == 1:
            return self._solve_alone(states, directions[0], required)
        if self._has_regions and isinstance(required, float) and not self._unconstrained.serves:
            return self._solve_by_regions(states, directions, required)
        lower, upper = drift_bounds(directions, required)
        z = self._unconstrained.where_allowed(states, lower, upper)
        left = np.isnan(z[:, 0]).nonzero()[0]
        if self._has_regions and isinstance(required, float) and len(left):
            z[left] = self._solve_by_regions(states[left], directions[left], required)
            return z
        for path in left:
            z[path] = self._snapped(self._call_solver(states[path], lower[path], upper[path]).z)
        return z

    @property
    def _has_regions(self) -> bool:
        """A region needs an exact active set. It holds for one required drift."""
        return self._name == "daqp" and self._states_solved > _WORTH_REGIONS

    def _solve_alone(self, states: Array, direction: Array, required: float) -> Array:
        lower, upper = _cached_bounds(direction.tobytes(), required)
        if self._unconstrained.serves:
            z = self._unconstrained.where_allowed(states, lower, upper)
            if not np.isnan(z[0, 0]):
                return z
        known = self._regions.look_up_one(states[0], direction)
        if known is not None:
            return self._snapped(known)
        solved = self._call_solver(states[0], lower, upper)
        if self._has_regions:
            self._regions.learn(self._form, direction, solved)
        return self._snapped(solved.z)[None]

    def _solve_by_regions(self, states: Array, directions: Array, required: float) -> Array:
        """At -x, eta and Lambda change sign and Theta does not. So half the directions suffice."""
        leaning = directions @ 0.5 ** np.arange(directions.shape[1])  # the first that is not 0 wins
        mirror = np.where(leaning < 0, -1.0, 1.0)[:, None]
        states = mirror * states
        directions = mirror * directions + 0.0  # which turns -0.0 into 0.0
        z = self._regions.look_up(states, directions)
        left = np.isnan(z[:, 0]).nonzero()[0]
        while len(left):
            path, left = left[0], left[1:]
            bounds = _cached_bounds(directions[path].tobytes(), required)
            solved = self._call_solver(states[path], *bounds)
            z[path] = solved.z
            if self._regions.learn(self._form, directions[path], solved) and len(left):
                z[left] = self._regions.look_up(states[left], directions[left])
                left = left[np.isnan(z[left, 0])]
        z *= np.where(self._qp.signal <= DROPOUT, mirror, 1.0)
        return self._snapped(z)

    def _snapped(self, z: Array) -> Array:
        np.putmask(z, abs(z) < self._snap, _ZERO)
        return z

    def _assemble(self) -> None:
        self._form = form = StandardForm(self._qp, self._objective, self._signs)
        self._lower, self._upper = form.lower.copy(), form.upper.copy()
        self._drift_lower, self._drift_upper = self._lower[form.further], self._upper[form.further]
        self._solver: Daqp | Piqp
        if self._name == "daqp":
            H, rows = form.dense
            self._solver = Daqp(H, rows[form.size :], form.lower, form.upper)
        else:
            H, C = form.H.sparse((form.size, form.size)), form.C.sparse(form.shape)
            # Our own scaling saves a fifth of the iterations, so PIQP's is kept for when it fails.
            self._solver = Piqp(H, C, form.lower, form.upper, {"preconditioner_iter": 0}, {})
        self._assembled = True
        curvature = self._objective.curvature[form.held]
        self._negligible_gain = self.accuracy**2 * 1e8 * np.sqrt(curvature)

    def _call_solver(self, state: Array, lower: Array, upper: Array) -> Solved:
        """Frees each held gain that would do better with the other sign, and solves again."""
        if not self._assembled:
            self._assemble()
        while True:
            linear = state.dot(self._form.coupling) + self._form.linear
            if linear.dot(linear) > _STEEPEST**2:
                linear /= max(abs(linear).max() / _STEEPEST, 1.0)
            self._drift_lower[:], self._drift_upper[:] = lower, upper
            optimum, multipliers = self._solver.solve(linear, self._lower, self._upper)
            wrongly_held = self._form.gain_from_flipping(abs(multipliers)) > self._negligible_gain
            if not np.count_nonzero(wrongly_held):
                return Solved(state, optimum[: self._size], multipliers, lower, upper)
            self._signs[self._form.held[wrongly_held]] = 0
            self._assemble()


@lru_cache(maxsize=1024)
def _cached_bounds(direction: bytes, required: float) -> tuple[Array, Array]:
    """A run meets the same few directions again and again."""
    return drift_bounds(np.frombuffer(direction), required)


def _likely_signs(qp: QP, objective: Objective) -> Array:
    """Each noise gain's sign without constraints, or 0 if it is too small there to be sure of."""
    gains = np.where(qp.signal > DROPOUT, objective.rest, 0.0)
    usual = abs(gains).sum() / max(np.count_nonzero(gains), 1)
    return np.where(abs(gains) > usual / 4, np.sign(gains), 0.0)
