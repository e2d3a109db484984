"""The longest horizon that holds an unstable plant, for a policy that cannot answer a lost input.

The expected cost takes the inputs after the interval as certain. Without feedback from losses, a
lost first input goes on growing to the end of the horizon, so the longer that is, the more the
optimum leaves to the second input. That one is never applied, as the next solve puts it off again.
"""

import numpy as np

from lossyloop.controller.problem import Problem
from lossyloop.controller.quadratic import pseudo_inverse
from lossyloop.controller.riccati import input_cost
from lossyloop.plant.model import Array

_STEPS = 200  # over which the loops are compared; one that diverges is far dearer by then
_DEAREST = 4.0  # times the cost at the best horizon


def longest_effective_horizon(problem: Problem) -> int:
    """From the interval to the problem's own horizon."""
    answers_losses = problem.dropout_feedback and problem.memory > 0
    if answers_losses or problem.losses.mean_delivery in (0, 1) or problem.modes.lyapunov_stable:
        return problem.horizon
    costs = _closed_loop_costs(problem, _first_gains(problem))[problem.interval - 1 :]
    return problem.interval + int(np.flatnonzero(costs <= _DEAREST * costs.min())[-1])


def _first_gains(problem: Problem) -> Array:
    """K of the first input u = -K x, as (horizon - 1, input, state), for the delivery p:

        K = inv(p H + (1 - p) H_idle) H K_lqr

    H is the cost's curvature in u if the later inputs respond to it, and H_idle if they do not.
    """
    p = problem.losses.mean_delivery
    gains = []
    for stage in problem.stages():
        expected_curvature = p * stage.curvature + (1 - p) * stage.idle_curvature
        gains.append(pseudo_inverse(expected_curvature) @ stage.curvature @ stage.gain)
    return np.array(gains)


def _closed_loop_costs(problem: Problem, gains: Array) -> Array:
    """For each gain, tr(V B inv(R) B'): what a disturbance at the input costs without bounds.

    In the link's state i, with the delivery p_i and E_i = sum_j transition_ij V_j,

        V_i <- Q + p_i (K'RK - NK - K'N' + (A - BK)' E_i (A - BK)) + (1 - p_i) A' E_i A
    """
    A, B = problem.plant.A, problem.plant.B * problem.input_units
    R, losses = problem.R_in_bounds, problem.losses
    closed, effort = A - B @ gains, input_cost(gains, R, problem.N_in_bounds)
    p = losses.delivery[:, None, None, None]
    V = np.zeros((len(p), *closed.shape))
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            E = np.tensordot(losses.transition, V, 1)
            V = problem.Q + p * (effort + closed.mT @ E @ closed) + (1 - p) * (A.T @ E @ A)
        costs = np.einsum("i,ikab,ab->k", losses.stationary, V, B @ np.linalg.solve(R, B.T))
    return np.where(np.isfinite(costs), abs(costs), np.inf)
