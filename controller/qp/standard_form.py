"""The paper's QP in standard form: minimise w'Hw / 2 + f'w within its `Inequalities`.

A noise gain seldom changes sign with the state, so it is held to one sign, which spares it a
variable for its magnitude. The multipliers tell whether that cost anything.
"""

from functools import cached_property

import numpy as np

from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.inequalities import Inequalities
from lossyloop.controller.qp.policy import OFFSET, Index
from lossyloop.controller.qp.triplets import Triplets
from lossyloop.plant.model import Array

_RIDGE, _LEAST_CURVATURE, _LEAST_EIGENVALUE = 1e-7, 1e-9, 1e-10
_CAP_CURVATURE, _LEAST_CAP_CURVATURE = 1e-6, 1e-8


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
        self.scale = scale = self.curvature.max() or 1.0
        self.curvature = np.where(self.curvature > 0, self.curvature / scale, 1.0)
        self.coupling, self.linear = cost.coupling / scale, cost.linear / scale
        self.price = qp.price / scale
        self.blocks: list[tuple[Index, Array]] = []
        self.spare = np.empty(size)  # curvature that each variable can lose, leaving H definite
        # The unconstrained optimum is gain @ x + rest.
        self.gain, self.rest = np.empty_like(self.coupling), np.empty(size)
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
            self.gain[index], self.rest[index] = free[:, :-1], free[:, -1]


def _least_eigenvalue(block: Array) -> float:
    root = np.sqrt(np.diag(block))
    return float(np.linalg.eigvalsh(block / np.outer(root, root))[0])


class StandardForm(Inequalities):
    """Only f = x @ coupling + linear, and the bounds of the drift, change with the state x."""

    def __init__(self, qp: QP, objective: Objective, signs: Array) -> None:
        super().__init__(qp, signs, qp.drift.rows)
        self._objective, self._gains = objective, np.flatnonzero(qp.signal != OFFSET)
        self.H = Triplets()
        for index, block in objective.blocks:
            self.H.add(index[:, None], index, block)
        padding = (0, self.size - qp.layout.size)
        self.coupling = np.pad(objective.coupling.T, [(0, 0), padding])
        self.linear = np.pad(objective.linear, padding)
        self.linear[self.largest] = objective.price
        self._load_weights = np.array([1.0, -2.0, -2.0, -2.0])[: self.loads.shape[1]]

    @cached_property
    def dense(self) -> tuple[Array, Array]:
        """H, made definite, and a row for each bound."""
        objective, added = self._objective, np.zeros(self.size)
        # Gains on minute noise are too flat for DAQP. This adds a billionth of the cost's scale.
        boost = np.maximum(_LEAST_CURVATURE - objective.curvature, 0)
        # Correlated ones are flatter still, in some direction.
        boost = np.maximum(boost, _LEAST_EIGENVALUE - 2 * objective.spare)
        added[self._gains] = boost[self._gains]
        # c (a^2 - z^2) is never negative and vanishes at a = |z|, so it moves no optimum.
        added[self.magnitudes] = (objective.spare + boost / 2)[self.lifted]
        added[self.lifted] -= added[self.magnitudes]
        # This one raises the price by about a millionth, and so the objective by about its square.
        added[self.largest] = max(_CAP_CURVATURE * objective.price, _LEAST_CAP_CURVATURE)
        H = self.H.dense((self.size, self.size)) + np.diag(added)
        return H, np.vstack([np.eye(self.size), self.C.dense(self.shape)])

    def gain_from_flipping(self, multipliers: Array) -> Array:
        """The rate at which the objective would fall if each held gain took the other sign.

        It is the multiplier of its sign, less twice those of the rows that its magnitude loads.
        `multipliers` are absolute values, with the bounds on the last axis.
        """
        rate: Array = multipliers.take(self.loads, -1).dot(self._load_weights)
        return rate
