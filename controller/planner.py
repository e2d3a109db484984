"""Solves the program, and lets no unchecked solution through."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lossyloop.controller.matrix_form import MatrixForm
from lossyloop.controller.problem import Problem
from lossyloop.controller.program import Formulation, Program
from lossyloop.plant.model import Array

SOLVER_NAMES = ("auto", "daqp", "piqp", "ecos", "clarabel")
DAQP_MOST_VARIABLES = 3000  # its matrices are dense

_TOLERANCE = 1e-6  # the share by which a solver may miss the bound or the drift


@dataclass(frozen=True, eq=False)
class Solution:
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
        required = drift.margin + (0.0 if base is None else directions * (base @ drift.rows.T))
        z, failed = self._attempt(self._names[0], states, directions, required)
        fell_back = failed.copy()
        if failed.any():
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
        z = np.where(abs(z) < formulation.accuracy, 0.0, z)
        peaks = program.peaks(z)
        shortfall = abs(directions) * required - directions * (z @ drift.rows.T)
        allowed = _TOLERANCE * drift.margin + 2 * formulation.accuracy
        # NaN and infinity fail these comparisons too.
        passed = (peaks <= 1 + _TOLERANCE).all(axis=1) & (shortfall <= allowed).all(axis=1)
        return z / np.maximum(peaks, 1)[:, program.row], np.asarray(~passed)


def formulate(program: Program, solver: str) -> Formulation:
    if solver in ("ecos", "clarabel"):
        from lossyloop.controller.theorem import TheoremForm  # cvxpy is slow to import

        return TheoremForm(program, solver)
    return MatrixForm(program, solver)
