"""The steady state that gives a setpoint: (A - I) x + B u + load = 0 and track x = setpoint.

Where several do, it is the one of least x'Qx + u'Ru within the bounds and limits. x and u count
from the operating point. A *point* is x and u side by side.
"""

import numpy as np

from lossyloop.controller.qp_solvers import Daqp
from lossyloop.controller.quadratic import pseudo_inverse
from lossyloop.controller.splitting import balanced
from lossyloop.plant.model import Array, LinearPlant, SteadyState

_SINGULAR = 1e-13
_FAINT = 1e-10  # a direction that moves the tracked outputs less than this does not move them
_ROUNDING = 1e-8
_FAR = 1e30


class SteadyStates:
    def __init__(self, plant: LinearPlant, track: Array, Q: Array, R: Array) -> None:
        self._states, self.origin = plant.states, np.concatenate(plant.resting_point)
        self._track = np.hstack([track, np.zeros((len(track), plant.inputs))])
        no_limit = np.full(plant.states, np.inf)
        x_min, x_max = plant.limits or (-no_limit, no_limit)
        self.lower, self.upper = np.r_[x_min, plant.u_min], np.r_[x_max, plant.u_max]
        self.units, self._steady, against_load = _equilibria(plant)

        # Each tracked output counts in units that even out the plant.
        self._weights = 1 / np.linalg.norm(self._track * self.units, axis=1)
        self._reach = self._weights[:, None] * self._track @ self._steady
        left, sizes, right = np.linalg.svd(self._reach)
        rank = np.count_nonzero(sizes > _FAINT)
        towards = self._steady @ right[:rank].T / sizes[:rank] @ left[:, :rank].T * self._weights
        self.free = self._steady @ right[rank:].T
        cost = np.zeros((len(self.origin),) * 2)
        cost[: plant.states, : plant.states], cost[plant.states :, plant.states :] = Q, R
        self.free_cost = self.free.T @ cost @ self.free
        cheapest = np.eye(len(cost))
        if self.free.size:
            cheapest -= self.free @ pseudo_inverse(self.free_cost) @ self.free.T @ cost
        self.per_setpoint = cheapest @ towards
        self.per_load = cheapest @ (against_load - towards @ self._track @ against_load)

    def points(self, setpoints: Array, loads: Array | None = None) -> Array:
        """A row for each row of either. One that no allowed point gives ignores the bounds."""
        points = self.origin + (setpoints - self._track @ self.origin) @ self.per_setpoint.T
        if loads is not None:
            points = points + loads @ self.per_load.T
        if self.free.size:
            for row in np.flatnonzero(self.outside(points).any(axis=1)):
                inside = self._least_move(points[row], self.free, self.free_cost)
                points[row] = points[row] if inside is None else inside
        return np.asarray(points)

    def split(self, points: Array) -> SteadyState:
        return SteadyState(points[..., : self._states], points[..., self._states :])

    def outside(self, points: Array) -> Array:
        """By how much each entry is beyond its bound or limit, with its sign; 0 if by rounding."""
        excess = points - np.clip(points, self.lower, self.upper)
        return np.where(abs(excess) > _ROUNDING * self._sizes(points), excess, 0.0)

    def misses(self, points: Array, setpoints: Array) -> Array:
        """Likewise, by how much each tracked output differs from its setpoint."""
        miss = points @ self._track.T - setpoints
        size = abs(setpoints) + self._sizes(points) @ abs(self._track).T
        return np.where(abs(miss) > _ROUNDING * size, miss, 0.0)

    def nearest(self, setpoint: Array) -> Array | None:
        """The allowed setpoint that is nearest to this one, if any is."""
        (point,) = self.points(setpoint[None])
        closeness = self._reach.T @ self._reach
        inside = self._least_move(point, self._steady, closeness)
        if inside is None:
            return None
        inside[abs(inside) < _ROUNDING * self._sizes(inside)] = 0.0
        return np.asarray(self._track @ inside)

    def tidied(self, points: Array) -> Array:
        """Without the rounding that would make a zero an input, or put a point out of bounds."""
        points = np.where(abs(points) < 1e-13 * self._sizes(points), 0.0, points)
        return np.where(self.outside(points), points, np.clip(points, self.lower, self.upper))

    def move_program(self, directions: Array, cost: Array) -> tuple[Array, Array]:
        """The Hessian of a move along the directions, and its effect on each entry in `units`."""
        rows = directions / self.units[:, None]
        rows[abs(rows) < _FAINT] = 0.0
        return cost / (np.trace(cost) or 1.0) + 1e-10 * np.eye(len(cost)), rows

    def _sizes(self, points: Array) -> Array:
        """Each entry's share of its point's size, by which rounding is judged."""
        return np.asarray(self.units * abs(points / self.units).max(axis=-1, keepdims=True))

    def _least_move(self, point: Array, directions: Array, cost: Array) -> Array | None:
        """To an allowed point, along the directions. None if there is no such move."""
        size = max(float(abs(point / self.units).max()), 1e-300)
        scale = self.units * size
        hessian, rows = self.move_program(directions, cost)
        lower = np.maximum((self.lower - point) / scale, -_FAR)
        upper = np.minimum((self.upper - point) / scale, _FAR)
        moved = rows.any(axis=1)
        if self.outside(point)[~moved].any():
            return None
        bounds = lower[moved], upper[moved]
        move, _ = Daqp(hessian, rows[moved], *bounds).solve_cold(None, *bounds, tolerance=1e-11)
        return None if np.isnan(move).any() else np.asarray(point + directions @ move * size)


def _equilibria(plant: LinearPlant) -> tuple[Array, Array, Array]:
    """Even units for a point, a basis of the steady points, and one for each load."""
    even, state_units = balanced(plant.A)
    change = even - np.eye(plant.states)
    pace = np.linalg.norm(change, 2) or 1.0
    pushes = np.linalg.norm(plant.B / state_units[:, None], axis=0)
    input_units = pace / np.where(pushes > 0, pushes, pace)
    balance = np.hstack([change, plant.B * input_units / state_units[:, None]]) / pace
    left, sizes, right = np.linalg.svd(balance)
    rank = np.count_nonzero(sizes > _SINGULAR)
    units = np.r_[state_units, input_units]
    against_load = -right[:rank].T / sizes[:rank] @ left[:, :rank].T / (pace * state_units)
    return units, units[:, None] * right[rank:].T, units[:, None] * against_load
