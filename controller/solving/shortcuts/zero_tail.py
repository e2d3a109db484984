"""A shortcut for a regularised QP: the steps beyond the interval are often all zero.

They are in no drift row and, at zero, within their bounds. So the optimum of the first steps
alone is the whole optimum if, for each later step, the gradient of the cost has an l1 norm below
the regulariser's price.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from lossyloop.controller.qp.assembly import QP, Formulation
from lossyloop.plant.model import Array

_FAIR_TRIAL = 30  # misses, before the shortcut can be given up


class ZeroTail:
    def __init__(self, qp: QP, formulate: Callable[[QP], Formulation]) -> None:
        layout, cost, interval = qp.layout, qp.cost, qp.problem.interval
        self._head = formulate(qp.head(interval))
        self._whole = cache(lambda: formulate(qp))  # set up only if it is needed
        self.accuracy = self._head.accuracy
        split = layout.step_starts[interval]
        self._split, self._size = split, layout.size
        self._starts = np.array(layout.step_starts[interval:-1]) - split
        hessian = np.zeros((layout.size, layout.size))
        for index, block in cost.blocks:
            hessian[np.ix_(index, index)] = block
        self._by_head = hessian[:split, split:] / qp.price
        self._by_state = cost.coupling[split:].T / qp.price
        self._at_rest = cost.linear[split:] / qp.price
        self._credit = _FAIR_TRIAL  # it gains 1 for a hit and loses 1 for a miss

    def solve(self, states: Array, directions: Array, required: Array | float) -> Array:
        if self._credit < 0:
            return self._whole().solve(states, directions, required)
        z = np.zeros((len(states), self._size))
        head = self._head.solve(states, directions, required)
        z[:, : self._split] = head
        gradient = head.dot(self._by_head) + states.dot(self._by_state) + self._at_rest
        idle = np.add.reduceat(abs(gradient), self._starts, 1) <= 1
        if np.count_nonzero(idle) == idle.size:
            self._credit += 1
            return z
        busy = ~idle.all(axis=1)
        self._credit += 1 if busy.mean() < 0.5 else -1
        if not isinstance(required, float):
            required = required[busy]
        z[busy] = self._whole().solve(states[busy], directions[busy], required)
        return z
