"""Solves a QP at each path's state, and lets no unchecked solution through.

The paper's QP, where it is well conditioned, is solved in its own, *condensed* variables. Any other
is solved in stabilised variables, unless a quicker answer happens to be its optimum too. State
limits are hard if they can be met, and otherwise the plan crosses them as little as it can.

A planner holds no state of any path. What it keeps between calls (solvers, their warm starts,
regions, and the guesses of its shortcuts) is a cache, which moves an answer only within the
solver's accuracy.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lossyloop.actuator.buffer import Mask
from lossyloop.controller.qp.assembly import QP, Formulation
from lossyloop.controller.qp.drift import drift_bounds
from lossyloop.controller.qp.limits.constraints import TOLERANCE, Bounds, ConstraintRows
from lossyloop.controller.qp.limits.rows import limit_rows
from lossyloop.controller.qp.policy import Policy
from lossyloop.controller.qp.preview import Preview
from lossyloop.controller.qp.stabilised import StabilisedCost
from lossyloop.controller.qp_solvers import ACCURACY
from lossyloop.controller.solving.choice import condensed_solvers, stabilised_solvers
from lossyloop.controller.solving.conditioning import needs_stabilising
from lossyloop.controller.solving.feasibility import FeasibilityCheck
from lossyloop.controller.solving.matrix_form import MatrixForm
from lossyloop.controller.solving.shortcuts.unconstrained import UnconstrainedOptimum
from lossyloop.controller.solving.shortcuts.zero_tail import ZeroTail
from lossyloop.controller.solving.stabilised_solver import (
    FIRM,
    HARD,
    MODERATE,
    Answer,
    StabilisedSolver,
)
from lossyloop.controller.tracking.target import Target
from lossyloop.plant.model import Array


class Solution(NamedTuple):
    """A mask that is None holds for no path."""

    z: Array  # (path, variable)
    fell_back: Mask  # whether the first solver failed
    departs: Mask | None = None  # whether a limit or a coming setpoint shapes the plan
    softened: Mask | None = None  # whether the plan could not keep the state limits
    v: Array | None = None  # z in stabilised variables, or NaN where those are not known


class Planner:
    def __init__(self, qp: QP) -> None:
        problem, size = qp.problem, qp.layout.size
        self.qp, self._check = qp, FeasibilityCheck(qp)
        is_bounded = np.isfinite([problem.plant.u_min, problem.plant.u_max]).all()
        # Under other constraints than the paper's, its optimum is worth trying only to spare PIQP.
        spares_piqp = is_bounded and (size > len(qp.layout.offsets) or problem.mu)
        self._condensed: list[str] = []
        if not needs_stabilising(problem) and (problem.constraints is None or spares_piqp):
            self._condensed = condensed_solvers(problem, size)
        self._formulations = {name: formulate(qp, name) for name in self._condensed[:1]}
        self._only_condensed = bool(self._condensed) and problem.constraints is None
        if not self._only_condensed:
            self._set_up_stabilised()

    def solve(
        self,
        states: Array,
        directions: Array | None = None,
        base: Array | None = None,
        target: Target | None = None,
    ) -> Solution:
        """An admissible policy for each of `states`, which are deviations from `target`.

        By default the states set the directions of the drift. With `base`, the drift is
        measured from that of the policy `base`.
        """
        drift = self.qp.drift
        if directions is None:
            directions = drift.directions(states)
        required: Array | float = drift.margin
        if base is not None:
            required = drift.margin + directions * (base @ drift.rows.T)
        if self._only_condensed:
            solution, failed = self._solve_condensed(states, directions, required)
        else:
            solution, failed = self._solve_stabilised(states, directions, required, target)
        for path in failed:
            solution.z[path] = drift.backup @ directions[path] + (0 if base is None else base[path])
            if not (self._only_condensed or directions[path].any()):
                plant, units = self.qp.problem.plant, self.qp.layout.u_max
                steady = 0 if target is None else target.input[path]
                bounds = (plant.u_min - steady) / units, (plant.u_max - steady) / units
                solution.z[path] = self._cost.saturated_lqr(states[path], *bounds)
        return solution

    def policy(self, state: Array, target: Target | None = None) -> tuple[Policy, bool]:
        """The policy at one state, and whether the first solver failed."""
        z, fell_back, _, _, v = self.solve(state[None], target=target)
        cost = None if v is None or np.isnan(v).any() else self._cost(v[0], state)
        return self.qp.policy(z[0], state, cost), bool(fell_back[0])

    def _solve_condensed(
        self, states: Array, directions: Array, required: Array | float
    ) -> tuple[Solution, list[int]]:
        """Within the paper's bound. Also gives the paths on which every solver failed."""
        first, *others = self._condensed
        z, fell_back = self._attempt(first, states, directions, required)
        if not np.count_nonzero(fell_back):
            return Solution(z, fell_back), []
        failed, required = np.flatnonzero(fell_back), np.broadcast_to(required, directions.shape)
        for name in others:
            z[failed], again = self._attempt(
                name, states[failed], directions[failed], required[failed]
            )
            failed = failed[again]
        return Solution(z, fell_back), failed.tolist()

    def _attempt(
        self, name: str, states: Array, directions: Array, required: Array | float
    ) -> tuple[Array, Mask]:
        """A solver's answers, and which of them fail the checks."""
        if name not in self._formulations:
            self._formulations[name] = formulate(self.qp, name)
        formulation = self._formulations[name]
        z = formulation.solve(states, directions, required)
        return z, self._check(z, directions, required, formulation.accuracy)

    def _set_up_stabilised(self) -> None:
        qp, margins = self.qp, self.qp.problem.margins
        self._cost = cost = StabilisedCost(qp)
        self._unconstrained = UnconstrainedOptimum(qp, cost.gain, cost.rest)
        hard, soft = limit_rows(qp, margins) if margins else (None, None)
        self._hard = ConstraintRows(qp, cost.gain, hard, soft=False)
        self._soft = ConstraintRows(qp, cost.gain, soft, soft=True)
        names = stabilised_solvers(qp.problem, qp.layout.size, len(hard.lower) if hard else 0)
        firmnesses = (HARD, FIRM) if margins else (HARD,)
        self._attempts = [(name, firmness) for name in names for firmness in firmnesses]
        if margins:
            self._attempts += [(name, MODERATE) for name in names]
        self._solvers: dict[tuple[str, float], StabilisedSolver] = {}

    def _solve_stabilised(
        self, states: Array, directions: Array, required: Array | float, target: Target | None
    ) -> tuple[Solution, list[int]]:
        """Within any constraints. Also gives the paths on which every solver failed."""
        paths, hard, problem = len(states), self._hard, self.qp.problem
        v, fell_back = np.zeros((paths, self.qp.layout.size)), np.zeros(paths, bool)
        if problem.constraints is None:
            z = self._unconstrained.where_allowed(states, *drift_bounds(directions, required))
            left = np.isnan(z[:, 0])
            if not np.count_nonzero(left):
                return Solution(z, fell_back, v=v), []

        if target is None:
            target = Target(np.zeros_like(states), np.zeros((paths, self.qp.layout.inputs)))
        bounds = hard.bounds(states, target, directions, required)
        centres = states.dot(self._cost.gain.T) + self._cost.rest
        departs = np.full(paths, target.ahead is not None)
        if target.ahead is not None:
            v[:] = self._preview.shift(target.ahead)
            centres += self._cost.directions[0] @ v[0]
        if problem.constraints is not None:
            z, left = centres.copy(), np.ones(paths, bool)
            if not problem.mu:
                left[:] = hard.violated(centres, bounds, 0.0).any(axis=1)
        if self._condensed and target.ahead is None and left.any():
            some = required if isinstance(required, float) else required[left]
            quick, failed = self._solve_condensed(states[left], directions[left], some)
            quick.z[failed] = np.nan
            z[left], fell_back[left], v[left] = quick.z, quick.fell_back, np.nan
            left[left] = ~self._is_still_optimal(quick.z, bounds.of(left))
        if not left.any():
            return Solution(z, fell_back, departs, None, v), []

        soft_bounds = self._soft.bounds(states, target, directions, required)
        required, failed = required + np.zeros(directions.shape), []
        for path in np.flatnonzero(left).tolist():
            drift = directions[path, None], required[path, None]
            answer, fell_back[path] = self._solve_path(
                centres[path], bounds.of(path), soft_bounds.of(path), *drift
            )
            if answer is None:
                failed.append(path)
                z[path] = v[path] = np.nan
            else:
                z[path], v[path] = answer.z, answer.v + (0 if target.ahead is None else v[path])
        departs |= left & hard.violated(z, bounds, -TOLERANCE)[:, hard.states].any(axis=1)
        softened = left & hard.violated(z, bounds, TOLERANCE)[:, hard.states].any(axis=1)
        return Solution(z, fell_back, departs, softened, v), failed

    def _is_still_optimal(self, z: Array, bounds: Bounds) -> Mask:
        """Whether an optimum within the paper's bound meets these, and was not held back by it."""
        violated = self._hard.violated(z, bounds, 1e-12)
        violated[:, self._hard.drifts] = False  # it was checked for that
        least, most = self._hard.ranges(z)
        held_down = (most > 1 - TOLERANCE) & (bounds.upper > 1 + 1e-12)
        held_up = (least < TOLERANCE - 1) & (bounds.lower < -1 - 1e-12)
        held_back = (held_down | held_up)[:, self._hard.inputs]
        return np.asarray(~violated.any(axis=1) & ~held_back.any(axis=1))

    def _solve_path(
        self, centre: Array, hard: Bounds, soft: Bounds, directions: Array, required: Array
    ) -> tuple[Answer | None, bool]:
        """The answer of the first attempt that has one, and whether the first solver failed."""
        for name, firmness in self._attempts if np.isfinite(centre).all() else ():
            rows, bounds = (self._hard, hard) if firmness == HARD else (self._soft, soft)
            if (name, firmness) not in self._solvers:
                solver = StabilisedSolver(self.qp, self._cost, rows, name, firmness)
                self._solvers[name, firmness] = solver
            answer = self._solvers[name, firmness].solve(centre, bounds)
            if answer is None:
                continue
            is_papers = self.qp.problem.constraints is None
            if not (
                is_papers and self._check(answer.z[None], directions, required, ACCURACY[name])
            ):
                return answer, name != self._attempts[0][0] or firmness == MODERATE
        return None, True

    @cached_property
    def _preview(self) -> Preview:
        return Preview(self.qp, self._cost)


def formulate(qp: QP, solver: str) -> Formulation:
    """The paper's QP in its own variables, for one solver."""
    if solver in ("ecos", "clarabel"):
        from lossyloop.controller.solving.theorem import TheoremForm  # cvxpy is slow to import

        return TheoremForm(qp, solver)
    if solver == "admm":
        from lossyloop.controller.solving.admm.form import AdmmForm  # only for a large QP

        return AdmmForm(qp)
    problem = qp.problem
    if solver == "daqp" and problem.mu and problem.interval < problem.horizon:
        return ZeroTail(qp, lambda part: MatrixForm(part, solver))
    return MatrixForm(qp, solver)
