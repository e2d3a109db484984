"""Solves the program, and lets no unchecked solution through."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lossyloop.controller.idle_tail import IdleTail
from lossyloop.controller.matrix_form import MatrixForm
from lossyloop.controller.problem import Problem
from lossyloop.controller.program import Formulation, Program
from lossyloop.plant.model import Array

SOLVER_NAMES = ("auto", "daqp", "piqp", "ecos", "clarabel")
DAQP_MOST_VARIABLES = 3000  # its matrices are dense

_TOLERANCE = 1e-6  # the share by which a solver may miss the bound or the drift


class Solution(NamedTuple):
    z: Array
    fell_back: NDArray[np.bool_]  # for each path, whether the first solver failed


def first_solver(problem: Problem, variables: int) -> str:
    return faster_solver(variables, problem.mu) if problem.solver == "auto" else problem.solver


def faster_solver(variables: int, mu: float) -> str:
    """The crossover points are those that benchmarks/ measures."""
    return "daqp" if variables <= (70 if mu else 300) else "piqp"


class Planner:
    def __init__(self, program: Program) -> None:
        self.program = program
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
        fell_back = failed.copy()
        if np.count_nonzero(failed):
            required = np.broadcast_to(required, directions.shape)
            for name in self._names[1:]:
                retry = states[failed], directions[failed], required[failed]
                z[fell_back], failed[fell_back] = self._attempt(name, *retry)
            z[failed] = directions[failed] @ drift.escape.T + (0 if base is None else base[failed])
        return Solution(z, fell_back)

    def _attempt(
        self, name: str, states: Array, directions: Array, required: Array | float
    ) -> tuple[Array, NDArray[np.bool_]]:
        """A solver's answers, cleaned of rounding, and which of them fail the checks."""
        program, drift = self.program, self.program.drift
        if name not in self._formulations:
            self._formulations[name] = formulate(program, name)
        formulation = self._formulations[name]
        z = formulation.solve(states, directions, required)
        np.putmask(z, abs(z) < formulation.accuracy, 0.0)
        peaks = program.peaks(z)
        needed = required - _TOLERANCE * drift.margin - 2 * formulation.accuracy
        # NaN and infinity fail these comparisons too.
        bounded = peaks <= 1 + _TOLERANCE
        inward = directions * z.dot(drift.rows.T) >= abs(directions) * needed
        failed = np.zeros(len(z), bool)
        if np.count_nonzero(bounded) + np.count_nonzero(inward) < bounded.size + inward.size:
            failed[:] = ~(bounded.all(axis=1) & inward.all(axis=1))
        return z / np.maximum(peaks, 1.0).take(program.row, axis=1), failed


def formulate(program: Program, solver: str) -> Formulation:
    if solver in ("ecos", "clarabel"):
        from lossyloop.controller.theorem import TheoremForm  # cvxpy is slow to import

        return TheoremForm(program, solver)
    problem = program.problem
    if solver == "daqp" and problem.mu and problem.interval < problem.horizon:
        return IdleTail(program, lambda part: MatrixForm(part, solver))
    return MatrixForm(program, solver)
