"""The reference formulation: the paper's Theorems 1 and 3 in cvxpy, in the paper's letters.

It builds the stacked matrices outright, and so checks the recursions of the fast formulation.
Inputs are in units of their bounds, which makes U_max = 1.
"""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import block_diag

from lossyloop.controller.problem import SATURATIONS, Problem
from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.loss_indicators import loss_indicators, row_indicators
from lossyloop.controller.qp.policy import NO_DROPOUT
from lossyloop.plant.model import Array


class TheoremForm:
    accuracy = 1e-6

    def __init__(self, qp: QP, solver: str) -> None:
        problem, self._layout = qp.problem, qp.layout
        with_ecos = solver == "ecos" and "ECOS" in cp.installed_solvers()
        self._solver = "ECOS" if with_ecos else "CLARABEL"
        N, d, m = problem.horizon, problem.plant.states, problem.plant.inputs
        cal_A, cal_B, cal_D, cal_Q, cal_R = _stacked(problem)
        cal_N = np.zeros_like(cal_B)  # the cross weight, which the paper has not
        if problem.N_in_bounds is not None:
            cal_N[: N * d] = np.kron(np.eye(N), problem.N_in_bounds)
        on_states = (cal_Q @ cal_B + cal_N).T
        alpha = on_states @ cal_B + cal_B.T @ cal_N + cal_R
        unit = np.diag(alpha).max()

        # Block column i of Lambda, and that of Theta, are free in these rows.
        fed = [np.arange(m * (i + 1), m * min(i + 1 + problem.memory, N)) for i in range(N - 1)]
        k, links = len(problem.links), self._layout.fed_back_links
        free = {NO_DROPOUT: np.arange(m * N)}
        free |= {k * i + link: rows for i, rows in enumerate(fed) for link in links}
        self._rows = np.concatenate(list(free.values()))
        self._columns = np.repeat(list(free), [len(rows) for rows in free.values()])
        in_row = np.eye(m * N)[:, self._rows]
        is_gain = self._columns != NO_DROPOUT

        Xi = self._Xi = cp.Variable(len(self._rows))
        x = self._x = cp.Parameter(d)
        passing = loss_indicators(problem, self._rows, self._columns)
        cal_L = passing.products() * alpha[np.ix_(self._rows, self._rows)]
        cal_M = 2 * passing.mean()[:, None] * on_states[self._rows]
        cost = cp.sum_squares(_root(cal_L / unit) @ Xi) + (cal_M @ cal_A / unit @ x) @ Xi
        peak = cp.abs(in_row * np.where(is_gain, 0.5, 1.0) @ Xi)
        if is_gain.any():
            peak += in_row[:, is_gain] @ cp.abs(Xi[is_gain]) / 2
        by_step: list[list[Any]] = [[Xi[self._rows // m == step]] for step in range(N)]

        S = row_indicators(problem, buffered=False)
        mu_S, Sigma_S = S.mean(), S.products() * alpha
        Sigma_e, Sigma_we = problem.noise.moments(SATURATIONS[problem.saturation])
        self._Theta = {}
        theta_rows = fed if problem.memory and Sigma_e.any() else []
        for i, rows in enumerate(theta_rows):
            theta = cp.Variable((len(rows), d))
            self._Theta[i] = rows, theta
            cal_D_i = cal_D[:, d * i : d * (i + 1)]
            pull = (mu_S[:, None] * on_states @ cal_D_i @ Sigma_we)[rows]
            cost += 2 * cp.sum(cp.multiply(pull / unit, theta))
            root_S = _root(Sigma_S[np.ix_(rows, rows)] / unit)
            cost += cp.sum_squares(root_S @ theta @ _root(Sigma_e))
            peak += np.eye(m * N)[:, rows] @ cp.sum(cp.abs(theta), axis=1)
            for step in np.unique(rows // m):
                by_step[step].append(cp.vec(theta[rows // m == step], order="C"))
        if problem.mu:
            regulariser = sum(cp.norm_inf(cp.hstack(entries)) for entries in by_step)
            cost += problem.mu * problem.input_units.max() / unit * regulariser

        constraints = [peak <= 1]
        self._direction = cp.Parameter(len(qp.drift.rows) or 1)
        self._required = cp.Parameter(self._direction.shape)
        if len(qp.drift.rows):
            drift = np.array([self._as_Xi(row) for row in qp.drift.rows])
            constraints.append(cp.multiply(self._direction, drift @ Xi) >= self._required)
        self._program = cp.Problem(cp.Minimize(cost), constraints)

    def solve(self, states: Array, directions: Array, required: Array | float) -> Array:
        required = np.where(directions != 0, required, -1.0)
        z = np.array(
            [self._solve(*path) for path in zip(states, directions, required, strict=True)]
        )
        z[abs(z) < self.accuracy] = 0.0
        return z

    def _solve(self, state: Array, direction: Array, required: Array) -> Array:
        self._x.value = state
        if len(direction):
            self._direction.value, self._required.value = direction, required
        try:
            with warnings.catch_warnings(action="ignore"):
                self._program.solve(solver=self._solver, warm_start=False)
        except cp.SolverError:
            return np.full(self._layout.size, np.nan)
        if self._program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return np.full(self._layout.size, np.nan)
        height, N, d = len(self._layout.offsets), self._layout.horizon, self._layout.states
        eta_Lambda = np.zeros((height, 1 + self._layout.links * (N - 1)))
        Theta = np.zeros((height, d * (N - 1)))
        eta_Lambda[self._rows, 1 + self._columns] = self._Xi.value
        for i, (rows, theta) in self._Theta.items():
            Theta[rows, d * i : d * (i + 1)] = theta.value
        return self._layout.pack(eta_Lambda[:, 0], Theta, eta_Lambda[:, 1:])

    def _as_Xi(self, z: Array) -> Array:
        eta, _, Lambda = self._layout.unpack(z)
        return np.asarray(np.column_stack([eta, Lambda])[self._rows, 1 + self._columns])


def _stacked(problem: Problem) -> tuple[Array, Array, Array, Array, Array]:
    """x(0..N) = cal_A x + cal_B u + cal_D w, and the block diagonal weights."""
    plant, N = problem.plant, problem.horizon
    powers = [np.linalg.matrix_power(plant.A, k) for k in range(N + 1)]
    cal_D = np.block(
        [[powers[k - i - 1] if i < k else 0 * plant.A for i in range(N)] for k in range(N + 1)]
    )
    cal_B = cal_D @ np.kron(np.eye(N), plant.B * problem.input_units)
    cal_R = block_diag(*[problem.R * np.outer(problem.input_units, problem.input_units)] * N)
    return np.vstack(powers), cal_B, cal_D, block_diag(*[problem.Q] * N, problem.Qf), cal_R


def _root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)
