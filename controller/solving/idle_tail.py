"""A shortcut for a regularised program: the steps beyond the interval are often all zero.

They are in no drift row and, at zero, within their bounds. So the optimum of the first steps
alone is the whole optimum if, for each later step, the gradient of the cost has an l1 norm below
the regulariser's price.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from lossyloop.controller.program.assembly import Formulation, Program
from lossyloop.plant.model import Array

_FAIR_TRIAL = 30  # misses, before the shortcut can be given up


class IdleTail:
    def __init__(self, program: Program, formulate: Callable[[Program], Formulation]) -> None:
        layout, cost, interval = program.layout, program.cost, program.problem.interval
        self._head, self._whole = (
            formulate(program.head(interval)),
            cache(lambda: formulate(program)),
        )
        self.accuracy = self._head.accuracy
        self._split = split = layout.step_starts[interval]
        self._size, self._starts = layout.size, np.array(layout.step_starts[interval:-1]) - split
        hessian = np.zeros((layout.size, layout.size))
        for index, block in cost.blocks:
            hessian[np.ix_(index, index)] = block
        price = program.problem.mu * layout.u_max.max() / 2
        self._by_head, self._by_state = (
            hessian[:split, split:] / price,
            cost.coupling[split:].T / price,
        )
        self._at_rest = cost.linear[split:] / price
        self._credit = _FAIR_TRIAL

    def solve(self, states: Array, directions: Array, required: Array | float) -> Array:
        if self._credit < 0:
            return self._whole().solve(states, directions, required)
        z = np.zeros((len(states), self._size))
        z[:, : self._split] = head = self._head.solve(states, directions, required)
        gradient = head.dot(self._by_head) + states.dot(self._by_state) + self._at_rest
        idle = np.add.reduceat(abs(gradient), self._starts, 1) <= 1
        self._credit += 1
        if np.count_nonzero(idle) < idle.size:
            busy = ~idle.all(axis=1)
            self._credit -= round(2 * busy.mean())
            rest = required if isinstance(required, float) else required[busy]
            z[busy] = self._whole().solve(states[busy], directions[busy], rest)
        return z
