"""The peer: the same program in cvxpy, parametrised, compiled once and solved by ECOS.

It is written for speed, on one vector with sparse matrices, and so is faster than the product's
own cvxpy formulation, which is written to read like the paper.
"""

import itertools

import cvxpy as cp
import numpy as np
from scipy import sparse

from lossyloop.controller.qp.assembly import QP
from lossyloop.plant.model import Array


class CvxpyPeer:
    def __init__(self, qp: QP) -> None:
        layout = qp.layout
        cost = qp.cost
        self._drift = qp.drift
        z = cp.Variable(layout.size)
        self._z = z
        self._state = cp.Parameter(layout.states)
        self._direction = cp.Parameter(len(self._drift.rows))
        self._required = cp.Parameter(len(self._drift.rows))
        unit = max(block.max() for _, block in cost.blocks)
        order = np.concatenate([index for index, _ in cost.blocks])
        roots = [sparse.csr_array(np.linalg.cholesky(block / unit).T) for _, block in cost.blocks]
        objective = cp.sum_squares(sparse.block_diag(roots, "csc")[:, np.argsort(order)] @ z)
        objective += (2 / unit * cost.coupling @ self._state + 2 / unit * cost.linear) @ z
        mu = qp.problem.mu
        if mu:
            largest = [cp.norm_inf(z[a:b]) for a, b in itertools.pairwise(layout.step_starts)]
            objective += mu * layout.u_max.max() / unit * cp.sum(cp.hstack(largest))
        in_row = sparse.csc_array((np.ones(layout.size), (qp.row, np.arange(layout.size))))
        gains = np.flatnonzero(qp.half_width)
        centre = (in_row * qp.centre).tocsc()
        half_width = (in_row * qp.half_width).tocsc()
        centre.eliminate_zeros()
        constraints = [
            cp.abs(centre @ z) + half_width[:, gains] @ cp.abs(z[gains]) <= 1,
            cp.multiply(self._direction, sparse.csr_array(self._drift.rows) @ z) >= self._required,
        ]
        self._problem = cp.Problem(cp.Minimize(objective), constraints)
        self.solve(qp.problem.plant.x0)

    def solve(self, state: Array) -> Array:
        direction = self._drift.directions(state)
        self._state.value = state
        self._direction.value = direction
        self._required.value = np.where(direction, self._drift.margin, -1.0)
        self._problem.solve(solver="ECOS")
        return np.asarray(self._z.value)
