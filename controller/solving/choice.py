"""Which solver takes a QP first, and which takes over if that one fails."""

import numpy as np

from lossyloop.controller.problem import Problem
from lossyloop.controller.qp.policy import Layout
from lossyloop.controller.solving.conditioning import needs_stabilising

SOLVER_NAMES = ("auto", "daqp", "admm", "piqp", "ecos", "clarabel")
DAQP_MOST_VARIABLES = 3000  # its matrices are dense
_ADMM_MOST_DENSE, _ADMM_MOST_AMPLIFICATION = 3000, 10
_LEAST_NOISE_EIGENVALUE = 1e-6  # of its correlation matrix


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


def second_solver(problem: Problem, variables: int, first: str) -> str | None:
    if first == "piqp":
        return "daqp" if _suits_daqp(problem, variables) else None
    if first != "daqp" and _is_small(problem, variables):
        return "daqp"
    return "piqp"


def admm_serves(problem: Problem) -> bool:
    """Its proof needs a definite Hessian, so no two gains may feed back the same signal."""
    if not problem.memory:
        return True
    certain_link = problem.losses.mean_delivery in (0, 1)
    if certain_link and problem.mu and problem.dropout_feedback:
        return False  # Lambda duplicates eta
    covariance = problem.noise.stated_covariance
    noisy = np.flatnonzero(np.diag(covariance))
    spread = np.sqrt(np.diag(covariance)[noisy])
    correlation = covariance[np.ix_(noisy, noisy)] / np.outer(spread, spread)
    return bool((np.linalg.eigvalsh(correlation) > _LEAST_NOISE_EIGENVALUE).all())
