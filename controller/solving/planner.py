"""Solves the program, and lets no unchecked solution through."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lossyloop.controller.problem import Problem
from lossyloop.controller.program.assembly import Formulation, Program
from lossyloop.controller.program.policy import Policy
from lossyloop.controller.solving.conditioning import needs_stabilising
from lossyloop.controller.solving.idle_tail import IdleTail
from lossyloop.controller.solving.inspection import Inspection
from lossyloop.controller.solving.matrix_form import MatrixForm
from lossyloop.controller.solving.stabilised_form import StabilisedForm
from lossyloop.plant.model import Array

SOLVER_NAMES = ("auto", "daqp", "piqp", "ecos", "clarabel")
DAQP_MOST_VARIABLES = 3000  # its matrices are dense


class Solution(NamedTuple):
    z: Array
    fell_back: NDArray[np.bool_]  # for each path, whether the first solver failed


def first_solver(problem: Problem, variables: int) -> str:
    if needs_stabilising(problem):
        return "daqp" if _suits_daqp(problem, variables) and problem.solver != "piqp" else "piqp"
    return faster_solver(variables, problem.mu) if problem.solver == "auto" else problem.solver


def _suits_daqp(problem: Problem, variables: int) -> bool:
    """In stabilised variables it takes offsets alone, without a regulariser."""
    if variables > DAQP_MOST_VARIABLES:
        return False
    offsets_only = variables == problem.horizon * problem.plant.inputs
    return not needs_stabilising(problem) or (offsets_only and not problem.mu)


def faster_solver(variables: int, mu: float) -> str:
    """The crossover points are those that benchmarks/ measures."""
    return "daqp" if variables <= (60 if mu else 180) else "piqp"


class Planner:
    def __init__(self, program: Program) -> None:
        self.program, self._inspect = program, Inspection(program)
        size = program.layout.size
        first = first_solver(program.problem, size)
        second = {"daqp": "piqp", "piqp": "daqp"}.get(
            first, faster_solver(size, program.problem.mu)
        )
        self._names = [first]
        if second != "daqp" or _suits_daqp(program.problem, size):
            self._names.append(second)
        self._formulations = {first: formulate(program, first)}

    def solve(
        self, states: Array, directions: Array | None = None, base: Array | None = None
    ) -> Solution:
        """An admissible policy for each state.

        By default the states set the directions of the drift. With `base`, the drift is
        measured from that of the policy `base`.
        """
        drift = self.program.drift
        if directions is None:
            directions = drift.directions(states)
        required = (
            drift.margin if base is None else drift.margin + directions * (base @ drift.rows.T)
        )
        z, failed = self._attempt(self._names[0], states, directions, required)
        fell_back = failed
        if np.count_nonzero(failed):
            failed = failed.copy()
            required = np.broadcast_to(required, directions.shape)
            for name in self._names[1:]:
                retry = states[failed], directions[failed], required[failed]
                z[fell_back], failed[fell_back] = self._attempt(name, *retry)
            if failed.any():
                start = None if base is None else base[failed]
                z[failed] = self._last_resort(states[failed], directions[failed], start)
        return Solution(z, fell_back)

    def policy(self, state: Array) -> tuple[Policy, bool]:
        """The policy at one state, and whether the first solver failed."""
        (z,), (fell_back,) = self.solve(state[None])
        first, cost = self._formulations[self._names[0]], None
        if isinstance(first, StabilisedForm) and not fell_back:
            cost = first.cost(first.newest_v, state)
        return self.program.policy(z, state, cost), bool(fell_back)

    def _last_resort(self, states: Array, directions: Array, base: Array | None) -> Array:
        """A policy that is admissible whatever the state."""
        first = self._formulations[self._names[0]]
        if isinstance(first, StabilisedForm) and not directions.size:
            return first.cost.clipped_regulator(states)
        push: Array = directions @ self.program.drift.escape.T
        return push if base is None else base + push

    def _attempt(
        self, name: str, states: Array, directions: Array, required: Array | float
    ) -> tuple[Array, NDArray[np.bool_]]:
        """A solver's answers, and which of them fail the checks."""
        if name not in self._formulations:
            self._formulations[name] = formulate(self.program, name)
        formulation = self._formulations[name]
        z = formulation.solve(states, directions, required)
        return z, self._inspect(z, directions, required, formulation.accuracy)


def formulate(program: Program, solver: str) -> Formulation:
    if needs_stabilising(program.problem):
        return StabilisedForm(program, solver)
    if solver in ("ecos", "clarabel"):
        from lossyloop.controller.program.theorem import TheoremForm  # cvxpy is slow to import

        return TheoremForm(program, solver)
    problem = program.problem
    if solver == "daqp" and problem.mu and problem.interval < problem.horizon:
        return IdleTail(program, lambda part: MatrixForm(part, solver))
    return MatrixForm(program, solver)
