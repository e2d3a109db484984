"""Random noise-free problems with state limits, and MPC with hard limits in cvxpy to check them.

Each is drawn and solved in units of order 1, and handed to lossyloop in badly scaled ones.
"""

import warnings
from dataclasses import dataclass
from itertools import count, islice, product
from typing import NamedTuple

import control
import cvxpy as cp
import numpy as np
from scipy.linalg import expm, solve_discrete_are

import lossyloop


@dataclass
class LimitedProblem:
    A: np.ndarray
    B: np.ndarray
    Q: np.ndarray  # the diagonals
    R: np.ndarray
    x0: np.ndarray
    x_max: np.ndarray
    horizon: int
    state_units: np.ndarray
    input_units: np.ndarray

    def run(self, steps, **controller):
        """The states and the inputs of lossyloop's closed loop, and its summary."""
        x, u = self.state_units, self.input_units
        plant = {"A": x[:, None] * self.A / x, "B": x[:, None] * self.B / u, "u_max": u}
        weights = {"Q": np.diag(self.Q / x**2), "R": np.diag(self.R / u**2)}
        tables = {
            "plant": plant | {"x0": x * self.x0, "x_max": x * self.x_max},
            "noise": {"covariance": 0},
            "channel": {"delivery": 1},
            "controller": weights | {"horizon": self.horizon, "interval": 1} | controller,
            "run": {"steps": steps},
        }
        run = lossyloop.run(tables, in_process=True)
        return run.states / x, run.applied / u, run.summary

    def hard_mpc(self):
        """A function from a state to the first input, or to None if the limits cannot be kept."""
        states, inputs = self.B.shape
        start = cp.Parameter(states)
        x, u = cp.Variable((self.horizon + 1, states)), cp.Variable((self.horizon, inputs))
        limited = np.isfinite(self.x_max)
        rules = [x[0] == start, x[1:] == x[:-1] @ self.A.T + u @ self.B.T, u <= 1, u >= -1]
        rules += [side * x[1:, limited] <= self.x_max[None, limited] for side in (1, -1)]
        terminal = solve_discrete_are(self.A, self.B, np.diag(self.Q), np.diag(self.R))
        cost = cp.sum_squares(x[:-1] @ np.diag(self.Q**0.5)) + cp.sum_squares(
            u @ np.diag(self.R**0.5)
        )
        cost += cp.sum_squares(x[-1] @ np.linalg.cholesky(terminal))
        program = cp.Problem(cp.Minimize(cost), rules)

        def first_input(state):
            start.value = state
            with warnings.catch_warnings(action="ignore"):
                program.solve(
                    solver="CLARABEL", tol_gap_rel=1e-12, tol_gap_abs=1e-12, tol_feas=1e-11
                )
            return u.value[0] if program.status == "optimal" else None

        return first_input


def random_problem(seed):
    """Limits that the saturated LQR would cross, on a sampled plant, a chain or any matrix."""
    rng = np.random.default_rng(seed)
    states, inputs = rng.integers(2, 7), rng.integers(1, 3)
    A, B = _random_plant(rng, states, inputs, family=seed % 3)
    Q, R = 10 ** rng.uniform(-1, 2, states), 10 ** rng.uniform(-2, 0, inputs)
    cost = solve_discrete_are(A, B, np.diag(Q), np.diag(R))
    gain = np.linalg.solve(np.diag(R) + B.T @ cost @ B, B.T @ cost @ A)
    horizon = int(rng.integers(5, 26))
    limited = rng.permutation(states) < rng.integers(1, 1 + states // 2)
    x0 = rng.standard_normal(states) * np.where(limited, 0.05, 1.0)
    x0 *= min(10 ** rng.uniform(0, 1.3) / abs(gain @ x0).max(), 10)
    x, peaks = x0, abs(x0)
    for _ in range(horizon):
        x = A @ x + B @ np.clip(-gain @ x, -1, 1)
        peaks = np.maximum(peaks, abs(x))
    x_max = np.where(limited, np.maximum(rng.uniform(0.4, 0.95) * peaks, abs(x0)), np.inf)
    units = 10 ** rng.uniform(-3, 3, states), 10 ** rng.uniform(-2, 2, inputs)
    return LimitedProblem(A, B, Q, R, x0, x_max, horizon, *units)


def _random_plant(rng, states, inputs, family):
    A, B = rng.standard_normal((states, states)), rng.standard_normal((states, inputs))
    if family == 0:
        return A * rng.uniform(0.7, 1.1) / abs(np.linalg.eigvals(A)).max(), B
    if family == 1:
        A -= (np.linalg.eigvals(A).real.max() + rng.uniform(-0.3, 0.5)) * np.eye(states)
    else:  # a chain of integrators, driven from its end
        A, B = np.eye(states, k=1), np.eye(states)[:, ::-1][:, :inputs]
    generator = np.block([[A, B], [np.zeros((inputs, states + inputs))]])
    sampled = expm(rng.uniform(0.1, 0.3) * generator)[:states]
    return sampled[:, :states], sampled[:, states:]


def has_real_unstable_zero(problem):
    """Then hard limits alone can lose the plant, so our plans also bound the capture point."""
    rows = np.eye(len(problem.A))[np.isfinite(problem.x_max)]
    if problem.B.shape[1] > 1:
        return False
    zeros = [control.ss(problem.A, problem.B, row, 0, True).zeros() for row in rows]
    return any(((each.imag == 0) & (each.real > 1 + 1e-4)).any() for each in zeros)


def feasible_problems():
    for problem in map(random_problem, count()):
        first_input = problem.hard_mpc()
        if first_input(problem.x0) is not None:
            yield problem, first_input


class Comparison(NamedTuple):
    largest_error: float  # of an input, as a share of its bound
    inputs: int  # that were compared
    binding: int  # the problems in which a limit changed an input


def compare_with_cvxpy(problems, solvers):
    """`ppc` and `mpc` at the start, and at the next states, which often lie on a limit."""
    errors, binding = [], 0
    for problem, first_input in islice(feasible_problems(), problems):
        steps = 1 if has_real_unstable_zero(problem) else 5
        known = {}  # several solver names lead to the same states
        for kind, solver in product(["ppc", "mpc"], solvers):
            states, inputs, _ = problem.run(steps, kind=kind, solver=solver)
            for state, found in zip(states, inputs, strict=False):
                if state.tobytes() not in known:
                    known[state.tobytes()] = first_input(state)
                expected = known[state.tobytes()]
                if expected is not None:
                    errors.append(abs(found - expected).max())
        ignoring = problem.run(steps, kind="ppc", limits="ignore")[1]
        binding += abs(ignoring - inputs).max() > 1e-3
    return Comparison(max(errors), len(errors), binding)
