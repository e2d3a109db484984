"""The exact expected cost of a policy, as a quadratic in its variables."""

from dataclasses import dataclass

import numpy as np

from lossyloop.controller.problem import SATURATIONS, Problem
from lossyloop.controller.qp.loss_indicators import loss_indicators, row_indicators
from lossyloop.controller.qp.policy import DROPOUT, Index, Layout
from lossyloop.plant.model import Array


@dataclass(frozen=True, eq=False)
class ExpectedCost:
    """z'Hz + 2 z'(coupling x + linear) + x'(idle)x + constant.

    H is block diagonal: one block for eta with Lambda, and one for the noise gains on each past
    step and group of correlated components. `blocks` pairs each with its variables.
    Between two noise gains on one step, H is `gain_weight` at their rows times `noise_square`
    at their components.
    """

    blocks: list[tuple[Index, Array]]
    gain_weight: Array
    noise_square: Array
    coupling: Array
    linear: Array
    idle: Array
    constant: float

    def __call__(self, z: Array, state: Array) -> float:
        quadratic = sum(z[index] @ block @ z[index] for index, block in self.blocks)
        affine = 2 * z @ (self.coupling @ state + self.linear)
        return float(quadratic + affine + state @ self.idle @ state + self.constant)


def expected_cost(problem: Problem, layout: Layout) -> ExpectedCost:
    """The objective of the paper's Theorems 1 and 3, by recursions in place of stacked matrices.

    With alpha the Hessian of the cost in the stacked inputs, (horizon * inputs) square, H is
    E[g_i g_j] alpha[row i, row j] between two variables whose loss indicators are g_i and g_j.
    For noise gains that is also multiplied by E[e e'].
    """
    plant, horizon, inputs = problem.plant, problem.horizon, problem.plant.inputs
    A, B = plant.A, plant.B * layout.u_max
    row, signal, source = layout.entries()
    step = row // inputs

    # Backwards, to_go is the cost of x(l+1) with no further input, and pull[l] = B' to_go.
    to_go, constant = problem.Qf, 0.0
    pull = np.empty((horizon, inputs, plant.states))
    for ahead in reversed(range(horizon)):
        pull[ahead] = B.T @ to_go
        constant += float((to_go * problem.noise.covariance).sum())
        to_go = problem.Q + A.T @ to_go @ A

    noise_square, noise_cross = problem.noise.moments(SATURATIONS[problem.saturation])
    streamed = row_indicators(problem, buffered=False)
    streamed_mean = streamed.mean()
    alpha = np.zeros((horizon, inputs, horizon, inputs))  # the paper's B'QB + R, stacked
    state_pull, linear = np.empty_like(pull), np.zeros(layout.size)
    for lag in range(horizon):
        # Here pull[k] is the weight between the input of step l = k + lag and x(k+1).
        early = np.arange(horizon - lag)
        alpha[early + lag, :, early, :] = pull @ B
        alpha[early, :, early + lag, :] = (pull @ B).transpose(0, 2, 1)
        at = np.flatnonzero((signal > DROPOUT) & (step - source == lag))
        if at.size:
            gain_pull = (pull @ noise_cross)[source[at], row[at] % inputs, signal[at] - 1]
            linear[at] = streamed_mean[row[at]] * gain_pull
        pull = (pull.reshape(-1, plant.states) @ A).reshape(pull.shape)
        if lag == 0 and problem.N_in_bounds is not None:
            pull += problem.N_in_bounds.T  # now that pull[l] acts on x(l)
        state_pull[lag] = pull[0]
        pull = pull[1:]
    weight = alpha.reshape(horizon * inputs, -1) + np.kron(np.eye(horizon), problem.R_in_bounds)

    xi = np.flatnonzero(signal <= DROPOUT)
    xi_indicators = loss_indicators(problem, row[xi], layout.dropouts()[xi])
    blocks = [(xi, xi_indicators.products() * _pick(weight, row[xi]))]
    coupling = np.zeros((layout.size, plant.states))
    coupling[xi] = xi_indicators.mean()[:, None] * state_pull.reshape(-1, plant.states)[row[xi]]

    groups = noise_gain_groups(layout, noise_square)
    gain_weight = np.empty((0, 0))
    if groups:
        gain_weight = streamed.products() * weight
    for index in groups:
        block = _pick(gain_weight, row[index]) * _pick(noise_square, signal[index] - 1)
        blocks.append((index, block))
    return ExpectedCost(blocks, gain_weight, noise_square, coupling, linear, to_go, constant)


def noise_gain_groups(layout: Layout, noise_square: Array) -> list[Index]:
    """The noise gains, split by the step and the correlated components that they feed back."""
    _, signal, source = layout.entries()
    theta = np.flatnonzero(signal > DROPOUT)
    if not theta.size:
        return []
    key = source[theta] * layout.states + correlated_groups(noise_square)[signal[theta] - 1]
    order = np.argsort(key, kind="stable")
    return np.split(theta[order], 1 + np.flatnonzero(np.diff(key[order])))


def correlated_groups(covariance: Array) -> Index:
    """A label for each component, shared by those that a chain of correlations joins."""
    linked = (covariance != 0) | np.eye(len(covariance), dtype=bool)
    labels = np.arange(len(covariance))
    while True:
        merged = np.where(linked, labels, len(labels)).min(axis=1)
        if (merged == labels).all():
            return labels
        labels = merged[merged]


def _pick(matrix: Array, index: Index) -> Array:
    return matrix[np.ix_(index, index)]
