"""The longest horizon that holds an unstable plant, for a policy that cannot answer a lost input.

The expected cost takes the inputs after the interval as certain. Without feedback from losses, a
lost first input goes on growing to the end of the horizon, so the longer that is, the more the
optimum leaves to the second input. That one is never applied, as the next solve puts it off again.
"""

import numpy as np

from lossyloop.controller.problem import ActuatorLink, Problem
from lossyloop.controller.quadratic import pseudo_inverse
from lossyloop.controller.riccati import input_cost
from lossyloop.plant.model import Array

_STEPS = 200  # over which the loops are compared; one that diverges is far dearer by then
_DEAREST = 4.0  # times the cost at the best horizon


def longest_effective_horizon(problem: Problem) -> int:
    """From the interval to the problem's own horizon."""
    answers_losses = problem.dropout_feedback and problem.memory > 0
    is_certain = np.isin(problem.deliveries, (0, 1)).all()
    if answers_losses or is_certain or problem.modes.lyapunov_stable:
        return problem.horizon
    gains = _first_gains(problem)[problem.interval - 1 :]
    bursty = [link for link in problem.links if not link.losses.independent]
    each = [_closed_loop_costs(problem, gains, link) for link in bursty or problem.links[:1]]
    costs = np.max(each, axis=0)
    return problem.interval + int(np.flatnonzero(costs <= _DEAREST * costs.min())[-1])


def _first_gains(problem: Problem) -> Array:
    """K of the first input u = -K x, as (horizon, input, state):

        K = inv(D H D + C * H_idle) D H K_lqr

    D and C are the mean and the covariance of the inputs' loss indicators, and * is entrywise.
    H is the cost's curvature in u if the later inputs respond to it, and H_idle if they do not.
    """
    p = problem.input_deliveries
    covariance = problem.loss_covariance(p)
    gains = []
    for stage in problem.stages():
        expected_curvature = np.outer(p, p) * stage.curvature + covariance * stage.idle_curvature
        gains.append((pseudo_inverse(expected_curvature) * p) @ stage.curvature @ stage.gain)
    return np.array(gains)


def _closed_loop_costs(problem: Problem, gains: Array, link: ActuatorLink) -> Array:
    """For each gain, tr(V B inv(R) B'): what a disturbance at the input costs without bounds.

    Only this link has its bursts, as the joint states of all would be too many. In its state i,
    with E_i = sum_j transition_ij V_j and the mean gain M = D_i K,

        V_i <- Q + M'RM - NM - M'N' + (A - BM)' E_i (A - BM) + K' (C_i * (R + B' E_i B)) K
    """
    A, B = problem.plant.A, problem.plant.B * problem.input_units
    R, losses = problem.R_in_bounds, link.losses
    deliveries = np.tile(problem.input_deliveries, (len(losses.delivery), 1))
    deliveries[:, link.inputs] = losses.delivery[:, None]
    covariances = np.array([problem.loss_covariance(p) for p in deliveries])[:, None]
    mean_gains = deliveries[:, None, :, None] * gains
    closed = A - B @ mean_gains
    step_cost = problem.Q + input_cost(mean_gains, R, problem.N_in_bounds)
    V = np.zeros_like(closed)
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            E = np.tensordot(losses.transition, V, 1)
            V = step_cost + closed.mT @ E @ closed
            V += gains.mT @ (covariances * (R + B.T @ E @ B)) @ gains
        costs = np.einsum("i,ikab,ab->k", losses.stationary, V, B @ np.linalg.solve(R, B.T))
    return np.where(np.isfinite(costs), abs(costs), np.inf)
