"""Solves the program, and lets no unchecked solution through."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lossyloop.controller.idle_tail import IdleTail
from lossyloop.controller.inspection import Inspection
from lossyloop.controller.matrix_form import MatrixForm
from lossyloop.controller.problem import Problem
from lossyloop.controller.program import Formulation, Program
from lossyloop.plant.model import Array

SOLVER_NAMES = ("auto", "daqp", "piqp", "ecos", "clarabel")
DAQP_MOST_VARIABLES = 3000  # its matrices are dense


class Solution(NamedTuple):
    z: Array
    fell_back: NDArray[np.bool_]  # for each path, whether the first solver failed


def first_solver(problem: Problem, variables: int) -> str:
    return faster_solver(variables, problem.mu) if problem.solver == "auto" else problem.solver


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
        self._names = (
            [first] if second == "daqp" and size > DAQP_MOST_VARIABLES else [first, second]
        )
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
            z[failed] = directions[failed] @ drift.escape.T + (0 if base is None else base[failed])
        return Solution(z, fell_back)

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
    if solver in ("ecos", "clarabel"):
        from lossyloop.controller.theorem import TheoremForm  # cvxpy is slow to import

        return TheoremForm(program, solver)
    problem = program.problem
    if solver == "daqp" and problem.mu and problem.interval < problem.horizon:
        return IdleTail(program, lambda part: MatrixForm(part, solver))
    return MatrixForm(program, solver)
