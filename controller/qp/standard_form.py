"""The QP as a standard QP: minimise v'Hv / 2 + f'v with lower <= (v, Av) <= upper.

v holds z, then a magnitude a >= |z_j| for each *lifted* gain, then, if mu > 0, each step's largest
entry t. A noise gain seldom changes sign with the state, so it can do without its a: it is held
to one sign, where |z_j| is linear. The multipliers tell whether that cost anything.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.policy import OFFSET, Index
from lossyloop.controller.qp.triplets import Triplets
from lossyloop.plant.model import Array

SLACK = 4.0  # no variable and no scaled drift row reaches this

_RIDGE, _LEAST_CURVATURE, _LEAST_EIGENVALUE = 1e-7, 1e-9, 1e-10
_CAP_CURVATURE, _LEAST_CAP_CURVATURE = 1e-6, 1e-8


def drift_bounds(directions: Array, required: Array | float) -> tuple[Array, Array]:
    """Lower and upper bounds on the drift rows. A side that is free lies out of reach."""
    middle = directions * (required + SLACK)
    return middle - SLACK, middle + SLACK


class Objective:
    """The cost, halved and scaled to unit curvature, and strictly convex.

    The scaling makes solver tolerances independent of the user's units. The Hessian is singular
    on a sure link or with perfectly correlated noise; a tiny ridge then picks the least gains.
    """

    def __init__(self, qp: QP) -> None:
        cost, size = qp.cost, qp.layout.size
        self.curvature = np.empty(size)
        for index, block in cost.blocks:
            self.curvature[index] = np.diag(block)
        scale = self.curvature.max() or 1.0
        self.curvature = np.where(self.curvature > 0, self.curvature / scale, 1.0)
        self.coupling, self.linear = cost.coupling / scale, cost.linear / scale
        self.price = qp.problem.mu * qp.layout.u_max.max() / (2 * scale)
        self.blocks: list[tuple[Index, Array]] = []
        self.spare = np.empty(size)  # curvature that each variable can lose, leaving H definite
        self.free_gain, self.free_rest = np.empty_like(self.coupling), np.empty(size)
        for index, raw in cost.blocks:
            diagonal, block = self.curvature[index], raw / scale
            np.fill_diagonal(block, diagonal)
            least = _least_eigenvalue(block)
            if least < _RIDGE:
                ridge = np.where(qp.signal[index] == OFFSET, 1e-13, _RIDGE)
                block += np.diag(ridge * diagonal)
                least = max(_least_eigenvalue(block), 1e-13)
            self.blocks.append((index, block))
            self.spare[index] = least / 2 * diagonal
            free = -np.linalg.solve(block, np.c_[self.coupling[index], self.linear[index]])
            self.free_gain[index], self.free_rest[index] = free[:, :-1], free[:, -1]


def _least_eigenvalue(block: Array) -> float:
    root = np.sqrt(np.diag(block))
    return float(np.linalg.eigvalsh(block / np.outer(root, root))[0])


@dataclass(frozen=True, eq=False)
class StandardForm:
    """Only f and the bounds of the drift rows change with the state."""

    hessian: Triplets
    convexifier: Triplets  # added to the Hessian by a solver that needs it definite
    constraints: Triplets
    coupling: Array  # f = x @ coupling + linear
    linear: Array
    lower: Array
    upper: Array
    drift: slice  # of the bounds
    held: Index  # the gains held to one sign
    witnesses: Index  # for each: its own multiplier, then those of the rows that it loads

    @property
    def size(self) -> int:
        return len(self.linear)

    @cached_property
    def dense(self) -> tuple[Array, Array]:
        """The definite Hessian, and a row for each bound."""
        square, rows = (self.size, self.size), (len(self.upper) - self.size, self.size)
        hessian = self.hessian.dense(square) + self.convexifier.dense(square)
        return hessian, np.vstack([np.eye(self.size), self.constraints.dense(rows)])

    def regret(self, pressures: Array) -> Array:
        """The rate at which the objective would fall if each held gain took the other sign.

        `pressures` are the magnitudes of the multipliers.
        """
        rate: Array = pressures.take(self.witnesses, -1).dot(self._witness_weights)
        return rate

    @cached_property
    def _witness_weights(self) -> Array:
        return _WITNESS_WEIGHTS[: self.witnesses.shape[1]]


_WITNESS_WEIGHTS = np.array([1.0, -2.0, -2.0, -2.0])


def standard_form(qp: QP, objective: Objective, signs: Array) -> StandardForm:
    """`signs` is -1 or 1 for each gain that is held to that sign, and 0 elsewhere."""
    layout, row = qp.layout, qp.row
    gains = np.flatnonzero(qp.signal != OFFSET)
    held = np.flatnonzero(signs)
    lifted = gains[signs[gains] == 0]
    magnitudes = layout.size + np.arange(len(lifted))
    largest = layout.size + len(lifted) + np.arange(layout.horizon if objective.price else 0)
    size = layout.size + len(lifted) + len(largest)

    # |z_j| is written as factor[j] * v[column[j]].
    column, factor = np.arange(layout.size), np.where(signs < 0, -1.0, 1.0)
    column[lifted] = magnitudes
    constraints = Triplets()
    limits: list[float] = []

    def new_rows(count: int, limit: float) -> Index:
        limits.extend([limit] * count)
        return np.arange(len(limits) - count, len(limits))

    loaded = np.flatnonzero(np.isin(row, row[gains]))
    loaded_rows, which = np.unique(row[loaded], return_inverse=True)
    witnesses = [held]
    for side in (1.0, -1.0):
        bound = np.zeros(layout.size, np.intp)
        bound[loaded] = new_rows(len(loaded_rows), 1.0)[which]
        constraints.add(bound[loaded], loaded, side * qp.centre[loaded])
        constraints.add(bound[gains], column[gains], (factor * qp.spread)[gains])
        witnesses.append(size + bound[held])
        lift = new_rows(len(lifted), 0.0)
        constraints.add(lift, lifted, side)
        constraints.add(lift, magnitudes, -1.0)
    if objective.price:
        cap = new_rows(layout.size, 0.0)
        constraints.add(cap, column, factor)
        constraints.add(cap, largest[row // layout.inputs], -1.0)
        witnesses.append(size + cap[held])
        cap = new_rows(len(layout.offsets), 0.0)
        constraints.add(cap, layout.offsets, -1.0)
        constraints.add(cap, largest[row[layout.offsets] // layout.inputs], -1.0)
    drift = new_rows(len(qp.drift.rows), SLACK)
    constraints.add(drift[:, None], np.arange(layout.size), qp.drift.rows)

    upper = np.r_[np.full(size, np.inf), limits]
    lower = np.full(len(upper), -np.inf)
    lower[layout.offsets], upper[layout.offsets] = -1.0, 1.0
    lower[held[signs[held] > 0]] = 0.0
    upper[held[signs[held] < 0]] = 0.0
    lower[size + drift] = -SLACK
    upper[largest] = SLACK  # never reached, but it keeps an interior point from running off

    hessian, convexifier = Triplets(), Triplets()
    for index, block in objective.blocks:
        hessian.add(index[:, None], index, block)
    # Gains on minute noise are too flat for DAQP. This adds a billionth of the cost's scale.
    boost = np.maximum(_LEAST_CURVATURE - objective.curvature, 0)
    # Correlated ones are flatter still, in some direction.
    boost = np.maximum(boost, _LEAST_EIGENVALUE - 2 * objective.spare)
    convexifier.add(gains, gains, boost[gains])
    spare = (objective.spare + boost / 2)[lifted]
    # c (a^2 - z^2) is never negative and vanishes at a = |z|, so it moves no optimum.
    convexifier.add(magnitudes, magnitudes, spare)
    convexifier.add(lifted, lifted, -spare)
    # This one raises the price by about a millionth, and so the objective by about its square.
    convexifier.add(largest, largest, max(_CAP_CURVATURE * objective.price, _LEAST_CAP_CURVATURE))

    coupling, linear = np.zeros((layout.states, size)), np.zeros(size)
    coupling[:, : layout.size], linear[: layout.size] = objective.coupling.T, objective.linear
    linear[largest] = objective.price
    return StandardForm(
        hessian,
        convexifier,
        constraints,
        coupling,
        linear,
        lower,
        upper,
        drift=slice(len(upper) - len(drift), None),
        held=held,
        witnesses=np.stack(witnesses, axis=1),
    )
