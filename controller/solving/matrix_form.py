"""The formulation for DAQP and PIQP: matrices assembled once, and vectors updated for each solve.

A small solve is a few microseconds of solver and as many of NumPy, so this file and the planner
prefer `dot` and `count_nonzero` to their slower equivalents `@` and `any`.
"""

from functools import lru_cache

import numpy as np

from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.policy import DROPOUT
from lossyloop.controller.qp.standard_form import Objective, drift_bounds, standard_form
from lossyloop.controller.solving.shortcuts.regions import RegionCache, Solved, by_direction
from lossyloop.controller.solving.shortcuts.unconstrained import UnconstrainedOptimum
from lossyloop.controller.solving.solvers import SOLVERS
from lossyloop.plant.model import Array

# Past this the QP is all but linear, and a steeper slope would only cost digits.
_STEEPEST = 1e5
_WORTH_DEFERRING = 10_000  # variables; setting up a solver that may never be needed takes seconds
_WORTH_REGIONS = 200  # states solved; a shorter run would not repay learning them
_ZERO = np.zeros(1)


class MatrixForm:
    def __init__(self, qp: QP, solver: str, *, shortcuts: bool = True) -> None:
        """Without `shortcuts` no gain is held to a sign, and every state goes to the solver."""
        self._qp, self._make_solver = qp, SOLVERS[solver]
        self._objective = objective = Objective(qp)
        self._size = qp.layout.size
        self._signs = _likely_signs(qp, objective) if shortcuts else np.zeros(self._size)
        self._free: UnconstrainedOptimum | None = None
        if shortcuts and not objective.price:
            free = UnconstrainedOptimum(qp, objective.free_gain, objective.free_rest)
            self._free = free if free.fits_at_rest else None
        exact_active_sets = solver == "daqp"
        self._regions = RegionCache(self._size) if shortcuts and exact_active_sets else None
        self.accuracy = self._make_solver.accuracy
        self._snap = np.array(self.accuracy)  # NumPy would convert a float in every call
        self._assembled, self._states_solved = False, 0
        if self._free is None or self._size <= _WORTH_DEFERRING:
            self._assemble()

    def solve(self, states: Array, directions: Array, required: Array | float) -> Array:
        self._states_solved += len(states)
        # A region holds for one required drift, which must therefore be that of every path.
        if not isinstance(required, float):
            return self._solve_each(states, directions, required)
        regions = self._regions if self._states_solved > _WORTH_REGIONS else None
        if len(states) == 1:
            return self._solve_alone(regions, states[0], directions[0], required)[None]
        if regions is None:
            return self._solve_each(states, directions, required)
        z = self._free_where_allowed(states, directions, required)
        left = np.flatnonzero(np.isnan(z[:, 0]))
        z[left] = self._solve_batch(regions, states[left], directions[left], required)
        return z

    def _solve_each(self, states: Array, directions: Array, required: Array | float) -> Array:
        z = self._free_where_allowed(states, directions, required)
        lower, upper = drift_bounds(directions, required)
        for path in np.flatnonzero(np.isnan(z[:, 0])):
            z[path] = self._snapped(self._call_solver(states[path], lower[path], upper[path]).z)
        return z

    def _solve_alone(
        self, regions: RegionCache | None, state: Array, direction: Array, required: float
    ) -> Array:
        known = regions.look_up(state, direction) if regions else None
        if known is not None:
            return self._snapped(known)
        if self._free is not None:
            z: Array = self._free_where_allowed(state[None], direction[None], required)[0]
            if not np.isnan(z[0]):
                return z
        solved = self._call_solver(state, *_known_bounds(direction.tobytes(), required))
        if regions:
            regions.learn(self._form, direction, solved)
        return self._snapped(solved.z)

    def _solve_batch(
        self, regions: RegionCache, states: Array, directions: Array, required: float
    ) -> Array:
        """At -x, eta and Lambda change sign and Theta does not. So half the directions suffice."""
        leaning = directions @ 0.5 ** np.arange(directions.shape[1])  # the first that is not 0 wins
        mirror = np.where(leaning < 0, -1.0, 1.0)[:, None]
        states = mirror * states
        directions = mirror * directions + 0.0  # which turns -0.0 into 0.0
        z = np.empty((len(states), self._size))
        for paths in by_direction(directions):
            z[paths] = self._solve_group(regions, states[paths], directions[paths[0]], required)
        z[:, self._qp.signal <= DROPOUT] *= mirror
        return self._snapped(z)

    def _solve_group(
        self, regions: RegionCache, states: Array, direction: Array, required: float
    ) -> Array:
        """Paths that must drift the same way, and so share their regions."""
        z = regions.look_up_batch(states, direction)
        left = np.flatnonzero(np.isnan(z[:, 0]))
        while len(left):
            path, left = left[0], left[1:]
            solved = self._call_solver(states[path], *drift_bounds(direction, required))
            z[path] = solved.z
            has_learnt = regions.learn(self._form, direction, solved)
            if has_learnt and len(left):
                z[left] = regions.look_up_batch(states[left], direction)
                left = left[np.isnan(z[left, 0])]
        return z

    def _free_where_allowed(
        self, states: Array, directions: Array, required: Array | float
    ) -> Array:
        if self._free is None:
            return np.full((len(states), self._size), np.nan)
        return self._free.where_allowed(states, *drift_bounds(directions, required))

    def _snapped(self, z: Array) -> Array:
        np.putmask(z, abs(z) < self._snap, _ZERO)
        return z

    def _assemble(self) -> None:
        form = standard_form(self._qp, self._objective, self._signs)
        self._form, self._solver = form, self._make_solver(form)
        self._assembled = True
        curvature = self._objective.curvature[form.held]
        self._tolerable_regret = self._solver.accuracy**2 * 1e8 * np.sqrt(curvature)

    def _call_solver(self, state: Array, lower: Array, upper: Array) -> Solved:
        if not self._assembled:
            self._assemble()
        while True:
            linear = state.dot(self._form.coupling) + self._form.linear
            if linear.dot(linear) > _STEEPEST**2:
                linear /= max(abs(linear).max() / _STEEPEST, 1.0)
            optimum, multipliers = self._solver.solve(linear, lower, upper)
            regretted = self._form.regret(abs(multipliers)) > self._tolerable_regret
            if not np.count_nonzero(regretted):
                return Solved(state, optimum[: self._size], multipliers, lower, upper)
            self._signs[self._form.held[regretted]] = 0
            self._assemble()


@lru_cache(maxsize=1024)
def _known_bounds(direction: bytes, required: float) -> tuple[Array, Array]:
    """A run meets the same few directions again and again."""
    return drift_bounds(np.frombuffer(direction), required)


def _likely_signs(qp: QP, objective: Objective) -> Array:
    """Each noise gain's sign without constraints, or 0 if it is too small there to be sure of."""
    gains = np.where(qp.signal > DROPOUT, objective.free_rest, 0.0)
    usual = abs(gains).sum() / max(np.count_nonzero(gains), 1)
    return np.where(abs(gains) > usual / 4, np.sign(gains), 0.0)
