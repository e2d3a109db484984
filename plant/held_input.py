"""A continuous linear plant over a part of a step, in which its input is held.

With z = (x, u), dz/dt = F z for F = [A B; 0 0]. Over a time t, z moves to exp(F t) z and costs
z' M(t) z, where M(t) is the integral over [0, t] of exp(F's) W exp(F s) (Van Loan, "Computing
integrals involving the matrix exponential", 1978). Times are in steps, so a cost is its share of
the step's time average.

Van Loan's block exponential holds exp(-F't), which overflows on a stiff plant. So a series gives
both over a sliver of the step, and the sliver is doubled until it is the step.
"""

import math
from typing import NamedTuple

import numpy as np

from lossyloop.plant.model import Array

_LONGEST_SERIES = 40
_NEGLIGIBLE = 1e-15


class Piece(NamedTuple):
    """Over a time t. Each is square in z."""

    duration: float
    change: Array  # exp(F t) - I, which keeps the digits of a slow mode beside a fast one
    cost: Array  # M(t)
    cost_integral: Array  # that of M over [0, t]: white noise of intensity V costs tr(V this)

    @property
    def transition(self) -> Array:
        return np.eye(len(self.change)) + self.change

    def then(self, later: "Piece") -> "Piece":
        moved = self.transition
        return Piece(
            self.duration + later.duration,
            self.change + later.change + later.change @ self.change,
            self.cost + moved.T @ later.cost @ moved,
            self.cost_integral + later.duration * self.cost + moved.T @ later.cost_integral @ moved,
        )


class HeldInput:
    def __init__(self, A: Array, B: Array, dt: float, weight: Array) -> None:
        """For dx/dt = A x + B u in seconds, and the cost z' weight z."""
        from scipy.linalg import matrix_balance

        self.states, size = len(A), sum(B.shape)
        F = np.zeros((size, size))
        F[: self.states] = np.hstack([A, B]) * dt
        speed = np.linalg.norm(matrix_balance(A * dt, permute=False)[0], 1)
        halvings = max(math.frexp(speed)[1] + 1, 0)
        self._sliver = 0.5**halvings
        self._changes, self._costs = _series(F * self._sliver, weight * self._sliver)
        self._powers = np.arange(1, len(self._changes) + 1)
        # One product with z then gives every term of both series.
        terms = np.concatenate([self._changes, self._costs], axis=1)
        self._terms = np.ascontiguousarray(terms.reshape(-1, size).T)
        self._doubled = [self._within_sliver(1.0)]
        while len(self._doubled) <= halvings:
            self._doubled.append(self._doubled[-1].then(self._doubled[-1]))

    def over(self, duration: float) -> Piece:
        """From 0 to 1 step."""
        slivers, rest = divmod(duration / self._sliver, 1.0)
        piece = self._within_sliver(rest)
        for bit, doubled in enumerate(self._doubled):
            if int(slivers) >> bit & 1:
                piece = piece.then(doubled)
        return piece

    def move(self, z: Array, durations: Array) -> tuple[Array, Array]:
        """Each path's z, as (path, entry), after its own duration, and its cost on the way."""
        rest, size, total = durations, z.shape[1], 0.0
        if len(self._doubled) > 1:
            slivers, rest = np.divmod(durations / self._sliver, 1.0)
            counts = slivers.astype(np.int64)
            for bit, doubled in enumerate(self._doubled):
                moving = z * (counts >> bit & 1)[:, None]
                total = total + np.vecdot(moving.dot(doubled.cost), moving)
                z = z + moving.dot(doubled.change.T)
        powers = rest[:, None, None] ** self._powers
        summed = (powers @ z.dot(self._terms).reshape(len(z), -1, 2 * size))[:, 0]
        return z + summed[:, :size], total + np.vecdot(summed[:, size:], z)

    def _within_sliver(self, share: float) -> Piece:
        powers, duration = share**self._powers, share * self._sliver
        return Piece(
            duration,
            np.tensordot(powers, self._changes, 1),
            np.tensordot(powers, self._costs, 1),
            np.tensordot(powers * duration / (self._powers + 1), self._costs, 1),
        )


def _series(F: Array, W: Array) -> tuple[Array, Array]:
    """The coefficients of t, t^2 and so on in exp(F t) - I and in M(t), as (term, z, z)."""
    changes, costs = [F], [W]
    for order in range(2, _LONGEST_SERIES):
        changes.append(changes[-1] @ F / order)
        costs.append((F.T @ costs[-1] + costs[-1] @ F) / order)
        if _has_converged(changes) and _has_converged(costs):
            break
    return np.array(changes), np.array(costs)


def _has_converged(terms: list[Array]) -> bool:
    """Entry by entry, since the states may be in any units."""
    return bool((abs(terms[-1]) <= _NEGLIGIBLE * np.abs(terms).sum(axis=0)).all())
