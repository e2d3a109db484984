"""Solves the QP, and lets no unchecked solution through."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lossyloop.controller.qp.assembly import QP, Formulation
from lossyloop.controller.qp.policy import Policy
from lossyloop.controller.solving.choice import first_solver, second_solver
from lossyloop.controller.solving.conditioning import needs_stabilising
from lossyloop.controller.solving.feasibility import FeasibilityCheck
from lossyloop.controller.solving.matrix_form import MatrixForm
from lossyloop.controller.solving.shortcuts.zero_tail import ZeroTail
from lossyloop.controller.solving.stabilised_form import StabilisedForm
from lossyloop.controller.tracking.target import Target
from lossyloop.plant.model import Array


class Solution(NamedTuple):
    z: Array
    fell_back: NDArray[np.bool_]  # for each path, whether the first solver failed
    departs: NDArray[np.bool_] | None = None  # whether a limit or a coming setpoint shapes its plan
    softened: NDArray[np.bool_] | None = None  # whether its plan could not keep the state limits


class Planner:
    def __init__(self, qp: QP) -> None:
        self.qp, self._inspect = qp, FeasibilityCheck(qp)
        problem, variables = qp.problem, qp.layout.size
        self._first = first_solver(problem, variables)
        self._second = second_solver(problem, variables, self._first)
        self._formulations = {self._first: formulate(qp, self._first)}

    def solve(
        self,
        states: Array,
        directions: Array | None = None,
        base: Array | None = None,
        target: Target | None = None,
    ) -> Solution:
        """An admissible policy for each state.

        By default the states set the directions of the drift. With `base`, the drift is
        measured from that of the policy `base`. Even bounds do not depend on `aim`.
        """
        drift = self.qp.drift
        if directions is None:
            directions = drift.directions(states)
        required: Array | float = drift.margin
        if base is not None:
            required = drift.margin + directions * (base @ drift.rows.T)
        z, fell_back = self._attempt(self._first, states, directions, required)
        if not np.count_nonzero(fell_back):
            return Solution(z, fell_back)

        failed = np.flatnonzero(fell_back)
        if self._second is not None:
            required = np.broadcast_to(required, directions.shape)
            z[failed], failed_again = self._attempt(
                self._second, states[failed], directions[failed], required[failed]
            )
            failed = failed[failed_again]
        if len(failed):
            start = None if base is None else base[failed]
            z[failed] = self._last_resort(states[failed], directions[failed], start)
        return Solution(z, fell_back)

    def policy(self, state: Array, target: Target | None = None) -> tuple[Policy, bool]:
        """The policy at one state, and whether the first solver failed."""
        (z,), (fell_back,), *_ = self.solve(state[None])
        first, cost = self._formulations[self._first], None
        if isinstance(first, StabilisedForm) and not fell_back:
            cost = first.cost(first.newest_v, state)
        return self.qp.policy(z, state, cost), bool(fell_back)

    def _last_resort(self, states: Array, directions: Array, base: Array | None) -> Array:
        """A policy that is admissible whatever the state."""
        first = self._formulations[self._first]
        if isinstance(first, StabilisedForm) and not directions.size:
            return first.cost.clipped_regulator(states)
        push: Array = directions @ self.qp.drift.backup.T
        return push if base is None else base + push

    def _attempt(
        self, name: str, states: Array, directions: Array, required: Array | float
    ) -> tuple[Array, NDArray[np.bool_]]:
        """A solver's answers, and which of them fail the checks."""
        if name not in self._formulations:
            self._formulations[name] = formulate(self.qp, name)
        formulation = self._formulations[name]
        z = formulation.solve(states, directions, required)
        return z, self._inspect(z, directions, required, formulation.accuracy)


def formulate(qp: QP, solver: str) -> Formulation:
    if needs_stabilising(qp.problem):
        return StabilisedForm(qp, solver)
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
