"""The formulation for an ill-conditioned QP: the free optimum, or else `stabilised_qp.py`."""

from functools import cached_property

import numpy as np

from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.stabilised import StabilisedCost
from lossyloop.controller.qp.standard_form import drift_bounds
from lossyloop.controller.solving.shortcuts.unconstrained import UnconstrainedOptimum
from lossyloop.controller.solving.solvers import SOLVERS
from lossyloop.controller.solving.stabilised_qp import Scaled, StabilisedQp
from lossyloop.plant.model import Array


class StabilisedForm:
    def __init__(self, qp: QP, solver: str) -> None:
        self._program, self.cost = qp, StabilisedCost(qp)
        self._free = UnconstrainedOptimum(qp, self.cost.gain, self.cost.rest)
        self._solver = solver
        self.accuracy = SOLVERS[solver].accuracy
        self.newest_v: Array | None = None  # of the last path solved; None at the free optimum

    def solve(self, states: Array, directions: Array, required: Array | float) -> Array:
        lower, upper = drift_bounds(directions, required)
        self.newest_v = None
        if self._program.problem.mu:
            z = np.full((len(states), self._program.layout.size), np.nan)
        else:
            z = self._free.where_allowed(states, lower, upper)
        for path in np.flatnonzero(np.isnan(z[:, 0])):
            bounds = np.ones(len(self._program.layout.offsets))
            centre = self._free.at(states[path])
            answer = self._qp.solve(centre, np.r_[-bounds, lower[path]], np.r_[bounds, upper[path]])
            if answer is not None:
                z[path] = np.where(abs(answer.z) < self.accuracy, 0.0, answer.z)
                self.newest_v = answer.v
        return z

    @cached_property
    def _qp(self) -> StabilisedQp:
        scaled = Scaled.of(self._program, self.cost)
        return StabilisedQp(self._program, scaled, self._solver, self._program.drift.rows)
