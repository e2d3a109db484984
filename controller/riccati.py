"""The infinite-horizon LQR cost."""

import numpy as np

from lossyloop.plant.model import Array


def riccati(A: Array, B: Array, Q: Array, R: Array) -> Array | None:
    """The least P >= 0 with P = Q + A'PA - A'PB inv(R + B'PB) B'PA, or None if there is none.

    Each pass doubles the horizon. SciPy's solver seeks the stabilising solution instead, which
    does not exist when Q leaves a mode on the unit circle unweighted; the two agree otherwise.
    """
    cost, reach, flow = Q, B @ np.linalg.solve(R, B.T), A
    with np.errstate(all="ignore"):
        for _ in range(44):
            try:
                closed = np.linalg.solve(np.eye(len(A)) + reach @ cost, np.hstack([flow, reach]))
            except np.linalg.LinAlgError:
                return None
            gained = flow.T @ cost @ closed[:, : len(A)]
            cost = cost + (gained + gained.T) / 2
            if not np.isfinite(cost).all():
                return None
            if (np.abs(np.diag(gained)) <= 1e-13 * np.diag(cost) + 1e-16 * cost.max()).all():
                return cost
            reach = reach + flow @ closed[:, len(A) :] @ flow.T
            flow = flow @ closed[:, : len(A)]
    return None
