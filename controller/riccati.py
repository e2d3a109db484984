"""The LQR problem, over an infinite horizon and over a finite one, and Lyapunov's equation.

A step costs x'Qx + 2 x'Nu + u'Ru. The cross weight N is (state, input), and None stands for zero.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lossyloop.controller.quadratic import pseudo_inverse
from lossyloop.plant.model import Array


def riccati(A: Array, B: Array, Q: Array, R: Array, N: Array | None = None) -> Array | None:
    """The least P >= 0 with P = Q + A'PA - (A'PB + N) inv(R + B'PB) (B'PA + N'), if any.

    Each pass doubles the horizon. SciPy's solver seeks the stabilising solution instead, which
    does not exist when Q leaves a mode on the unit circle unweighted; the two agree otherwise.
    """
    if N is not None:  # u = v - inv(R) N'x leaves no cross weight between x and v
        shift = np.linalg.solve(R, N.T)
        A, Q = A - B @ shift, Q - N @ shift
    cost, reach, transition = Q, B @ np.linalg.solve(R, B.T), A
    with np.errstate(all="ignore"):
        for _ in range(44):
            try:
                closed = np.linalg.solve(
                    np.eye(len(A)) + reach @ cost, np.hstack([transition, reach])
                )
            except np.linalg.LinAlgError:
                return None
            gained = transition.T @ cost @ closed[:, : len(A)]
            cost = cost + (gained + gained.T) / 2
            if not np.isfinite(cost).all():
                return None
            if (np.abs(np.diag(gained)) <= 1e-13 * np.diag(cost) + 1e-16 * cost.max()).all():
                return cost
            reach = reach + transition @ closed[:, len(A) :] @ transition.T
            transition = transition @ closed[:, : len(A)]
    return None


def lyapunov_sums(F: Array, W: Array) -> Iterator[tuple[Array, Array]]:
    """For n = 1, 2, 4, ...: the sum over k < n of F^k W F^k', and F^n. All are square.

    If F is stable, the sums tend to the solution of X = F X F' + W. This is Smith's doubling.
    """
    while True:
        yield W, F
        W = W + F @ W @ F.T
        F = F @ F


def lqr_gain(A: Array, B: Array, R: Array, cost_to_go: Array, N: Array | None = None) -> Array:
    """K = inv(R + B'PB) (B'PA + N'), for u = -K x, when the next state costs x'Px."""
    pull = B.T @ cost_to_go
    inverse = pseudo_inverse(R + pull @ B)
    return inverse @ pull @ A if N is None else inverse @ (pull @ A + N.T)


def input_cost(K: Array, R: Array, N: Array | None) -> Array:
    """K'RK - NK - K'N': what u = -K x adds to a step's cost, as a weight on x. K may be a stack."""
    cost = K.mT @ R @ K
    return cost if N is None else cost - N @ K - K.mT @ N.T


class Stage(NamedTuple):
    """One step of a finite horizon. Its input u adds (u + Kx)' curvature (u + Kx) to the cost."""

    gain: Array  # K
    curvature: Array
    cost_after: Array  # of the next state, if the later inputs are optimal
    idle_curvature: Array  # the same two if the later inputs do not respond
    idle_after: Array


def stages_backward(
    A: Array, B: Array, Q: Array, R: Array, Qf: Array, horizon: int, N: Array | None = None
) -> Iterator[Stage]:
    """From the last step to the first."""
    cost = idle = Qf
    for _ in range(horizon):
        gain = lqr_gain(A, B, R, cost, N)
        yield Stage(gain, R + B.T @ cost @ B, cost, R + B.T @ idle @ B, idle)
        closed = A - B @ gain
        # A sum of squares, which rounding cannot make indefinite.
        cost = Q + input_cost(gain, R, N) + closed.T @ cost @ closed
        idle = Q + A.T @ idle @ A
