"""Solves the program, and lets no unchecked solution through."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lossyloop.controller.problem import Problem
from lossyloop.controller.program.assembly import Formulation, Program
from lossyloop.controller.program.policy import Layout, Policy
from lossyloop.controller.solving.admm.form import AdmmForm, admm_serves
from lossyloop.controller.solving.conditioning import needs_stabilising
from lossyloop.controller.solving.idle_tail import IdleTail
from lossyloop.controller.solving.inspection import Inspection
from lossyloop.controller.solving.matrix_form import MatrixForm
from lossyloop.controller.solving.stabilised_form import StabilisedForm
from lossyloop.controller.targets import Aim
from lossyloop.plant.model import Array

SOLVER_NAMES = ("auto", "daqp", "admm", "piqp", "ecos", "clarabel")
DAQP_MOST_VARIABLES = 3000  # its matrices are dense
_ADMM_MOST_DENSE, _ADMM_MOST_AMPLIFICATION = 3000, 10


class Solution(NamedTuple):
    z: Array
    fell_back: NDArray[np.bool_]  # for each path, whether the first solver failed
    departs: NDArray[np.bool_] | None = None  # whether a limit or a coming setpoint shapes its plan


def first_solver(problem: Problem, variables: int) -> str:
    if needs_stabilising(problem):
        return "daqp" if _suits_daqp(problem, variables) and problem.solver != "piqp" else "piqp"
    if problem.solver == "auto":
        return _fastest_solver(problem, variables)
    if problem.solver == "admm" and not admm_serves(problem):
        return "piqp"
    return problem.solver


def solves_in_batches(problem: Problem) -> bool:
    """Whether paths solved together get the answers that they would get alone, and sooner.

    PIQP and cvxpy take a path at a time, and PIQP's shortcuts show in its last digits.
    """
    return first_solver(problem, Layout(problem).size) in ("daqp", "admm")


def _fastest_solver(problem: Problem, variables: int) -> str:
    """The crossover points are those that benchmarks/ measures."""
    if _is_small(problem, variables):
        return "daqp"
    if problem.mu and variables <= 300:
        return "piqp"
    dense_variables = problem.horizon * problem.plant.inputs * (1 + problem.memory)  # at most
    quick_to_set_up = dense_variables <= _ADMM_MOST_DENSE
    quick_to_converge = problem.amplification <= _ADMM_MOST_AMPLIFICATION
    return "admm" if quick_to_set_up and quick_to_converge and admm_serves(problem) else "piqp"


def _is_small(problem: Problem, variables: int) -> bool:
    return variables <= (60 if problem.mu else 180)


def _suits_daqp(problem: Problem, variables: int) -> bool:
    """In stabilised variables it takes offsets alone, without a regulariser."""
    if variables > DAQP_MOST_VARIABLES:
        return False
    offsets_only = variables == problem.horizon * problem.plant.inputs
    return not needs_stabilising(problem) or (offsets_only and not problem.mu)


def _second_solver(problem: Problem, variables: int, first: str) -> str | None:
    if first == "piqp":
        return "daqp" if _suits_daqp(problem, variables) else None
    if first != "daqp" and _is_small(problem, variables):
        return "daqp"
    return "piqp"


class Planner:
    def __init__(self, program: Program) -> None:
        self.program, self._inspect = program, Inspection(program)
        problem, variables = program.problem, program.layout.size
        self._first = first_solver(problem, variables)
        self._second = _second_solver(problem, variables, self._first)
        self._formulations = {self._first: formulate(program, self._first)}

    def solve(
        self,
        states: Array,
        directions: Array | None = None,
        base: Array | None = None,
        aim: Aim | None = None,
    ) -> Solution:
        """An admissible policy for each state.

        By default the states set the directions of the drift. With `base`, the drift is
        measured from that of the policy `base`. Even bounds do not depend on `aim`.
        """
        drift = self.program.drift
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

    def policy(self, state: Array, aim: Aim | None = None) -> tuple[Policy, bool]:
        """The policy at one state, and whether the first solver failed."""
        (z,), (fell_back,), _ = self.solve(state[None])
        first, cost = self._formulations[self._first], None
        if isinstance(first, StabilisedForm) and not fell_back:
            cost = first.cost(first.newest_v, state)
        return self.program.policy(z, state, cost), bool(fell_back)

    def _last_resort(self, states: Array, directions: Array, base: Array | None) -> Array:
        """A policy that is admissible whatever the state."""
        first = self._formulations[self._first]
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
    if solver == "admm":
        return AdmmForm(program)
    problem = program.problem
    if solver == "daqp" and problem.mu and problem.interval < problem.horizon:
        return IdleTail(program, lambda part: MatrixForm(part, solver))
    return MatrixForm(program, solver)
