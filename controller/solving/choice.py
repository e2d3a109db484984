"""Which solver takes a QP first, and which takes over if that one fails."""

import numpy as np

from lossyloop.controller.problem import Problem
from lossyloop.controller.qp.policy import Layout, fed_back_links
from lossyloop.controller.solving.conditioning import needs_stabilising

SOLVER_NAMES = ("auto", "daqp", "admm", "piqp", "ecos", "clarabel")
DAQP_MOST_VARIABLES = 3000  # its matrices are dense
_ADMM_MOST_DENSE, _ADMM_MOST_AMPLIFICATION = 3000, 10
_LEAST_NOISE_EIGENVALUE = 1e-6  # of its correlation matrix


def first_solver(problem: Problem, variables: int) -> str:
    if needs_stabilising(problem):
        return stabilised_solvers(problem, variables)[0]
    if problem.solver == "auto":
        return _fastest_solver(problem, variables)
    if problem.solver == "admm" and not admm_serves(problem):
        return "piqp"
    return problem.solver


def condensed_solvers(problem: Problem, variables: int) -> list[str]:
    """In the order in which they are tried, on the QP in its own variables."""
    first = first_solver(problem, variables)
    if first == "piqp":
        return ["piqp", "daqp"] if variables <= DAQP_MOST_VARIABLES else ["piqp"]
    return [first, "daqp" if first != "daqp" and _is_small(problem, variables) else "piqp"]


def stabilised_solvers(problem: Problem, variables: int, slacks: int = 0) -> list[str]:
    """Likewise in stabilised variables, where DAQP takes only offsets without a regulariser."""
    has_gains = variables > problem.horizon * problem.plant.inputs
    if has_gains or problem.mu or variables + slacks > DAQP_MOST_VARIABLES:
        return ["piqp"]
    return ["piqp", "daqp"] if problem.solver == "piqp" else ["daqp", "piqp"]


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


def admm_serves(problem: Problem) -> bool:
    """Its proof needs a definite Hessian, so no two gains may feed back the same signal."""
    if not problem.memory:
        return True
    if np.isin(problem.deliveries[fed_back_links(problem)], (0, 1)).any():
        return False  # Lambda duplicates eta
    covariance = problem.noise.stated_covariance
    noisy = np.flatnonzero(np.diag(covariance))
    sigma = np.sqrt(np.diag(covariance)[noisy])
    correlation = covariance[np.ix_(noisy, noisy)] / np.outer(sigma, sigma)
    return bool((np.linalg.eigvalsh(correlation) > _LEAST_NOISE_EIGENVALUE).all())
