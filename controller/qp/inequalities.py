"""The input bound and the regulariser as linear inequalities: lower <= (w, Cw) <= upper.

Each row of the policy must keep centre @ z +- half_width @ |z| within the input's bounds, and the
regulariser is the sum of each step's largest |z_j|. So w holds z, then a magnitude a_j >= |z_j|
for each *lifted* gain, then, with a regulariser, each step's largest entry t. A gain that is *held*
to one sign needs no magnitude, since |z_j| is then linear.
"""

import numpy as np

from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.drift import OUT_OF_REACH
from lossyloop.controller.qp.policy import OFFSET, Index
from lossyloop.controller.qp.triplets import Triplets
from lossyloop.plant.model import Array


class Inequalities:
    """`signs` is -1 or 1 for each held gain, and 0 elsewhere. C ends with the rows `further` on z.

    w ends with `spare` variables, for the caller's use. The attributes `lifted`, `held`,
    `magnitudes` and `largest` index w. `tops`, `bottoms`, `further` and `loads` index the bounds.
    """

    def __init__(self, qp: QP, signs: Array, further: Array, spare: int = 0) -> None:
        layout, row = qp.layout, qp.row
        gains = np.flatnonzero(qp.signal != OFFSET)
        self.held, self.lifted = np.flatnonzero(signs), gains[signs[gains] == 0]
        self.magnitudes = layout.size + np.arange(len(self.lifted))
        steps = layout.horizon if qp.problem.mu else 0
        self.largest = layout.size + len(self.lifted) + np.arange(steps)
        self.size = layout.size + len(self.lifted) + steps + spare
        self.C, self._rows = Triplets(), 0

        # |z_j| is written as factor[j] * w[column[j]].
        column, factor = np.arange(layout.size), np.where(signs < 0, -1.0, 1.0)
        column[self.lifted] = self.magnitudes
        # An input with no gains has only the bounds of its offset.
        self.tops, self.bottoms = layout.offsets.copy(), layout.offsets.copy()
        with_gains = np.unique(row[gains])
        entries = np.flatnonzero(np.isin(row, with_gains))
        links = []
        for side, ends in ((1.0, self.tops), (-1.0, self.bottoms)):
            ends[with_gains] = self.size + self._new_rows(len(with_gains))
            own = ends[row] - self.size
            self.C.add(own[entries], entries, qp.centre[entries])
            self.C.add(own[gains], column[gains], side * (factor * qp.half_width)[gains])
            links.append(self._at_most(self.lifted, side, self.magnitudes))
        loads = [self.held, self.tops[row[self.held]], self.bottoms[row[self.held]]]
        if steps:
            own_step = self.largest[row // layout.inputs]
            links.append(self._at_most(column, factor, own_step))
            loads.append(self.size + links[-1][self.held])
            links.append(self._at_most(layout.offsets, -1.0, own_step[layout.offsets]))
        self.loads = np.stack(loads, axis=1)  # for each held gain: its sign's bound, and its rows
        self.further = slice(self.size + self._rows, None)
        self.C.add(self._new_rows(len(further))[:, None], np.arange(layout.size), further)

        self.shape = (self._rows, self.size)  # of C
        self.upper = np.full(self.size + self._rows, np.inf)
        self.lower = -self.upper
        self.upper[self.size + np.concatenate(links)] = 0.0
        self.lower[self.further], self.upper[self.further] = -OUT_OF_REACH, OUT_OF_REACH
        self.lower[layout.offsets] = self.lower[self.bottoms] = -1.0
        self.upper[layout.offsets] = self.upper[self.tops] = 1.0
        self.lower[self.held[signs[self.held] > 0]] = 0.0
        self.upper[self.held[signs[self.held] < 0]] = 0.0
        self.upper[self.largest] = OUT_OF_REACH  # it keeps an interior point from running off

    def _new_rows(self, count: int) -> Index:
        self._rows += count
        return np.arange(self._rows - count, self._rows)

    def _at_most(self, variables: Index, factors: Array | float, ceilings: Index) -> Index:
        """New rows for factors * w[variables] <= w[ceilings]."""
        rows = self._new_rows(len(variables))
        self.C.add(rows, variables, factors)
        self.C.add(rows, ceilings, -1.0)
        return rows
