"""The formulation for a large QP: ADMM, and PIQP for each state that it leaves unproven."""

from functools import cached_property

import numpy as np

from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.drift import drift_bounds
from lossyloop.controller.qp_solvers import ACCURACY
from lossyloop.controller.solving.admm.iteration import Admm
from lossyloop.controller.solving.admm.split import Split
from lossyloop.controller.solving.matrix_form import MatrixForm
from lossyloop.controller.solving.shortcuts.unconstrained import UnconstrainedOptimum
from lossyloop.plant.model import Array


class AdmmForm:
    accuracy = ACCURACY["piqp"]

    def __init__(self, qp: QP) -> None:
        self._qp, split = qp, Split(qp)
        self._admm = Admm(qp, split) if split.definite else None
        if split.definite:
            self._unconstrained = UnconstrainedOptimum(qp, *split.unconstrained_optimum())

    def solve(self, states: Array, directions: Array, required: Array | float) -> Array:
        required = np.broadcast_to(required, directions.shape)
        if self._admm is None:
            return self._piqp.solve(states, directions, required)
        z = self._unconstrained.where_allowed(states, *drift_bounds(directions, required))
        if (left := np.isnan(z[:, 0])).any():
            z[left] = self._admm.solve(states[left], directions[left], required[left])
        if (left := np.isnan(z[:, 0])).any():
            z[left] = self._piqp.solve(states[left], directions[left], required[left])
        return z

    @cached_property
    def _piqp(self) -> MatrixForm:
        """The signs that it learnt from one path would show in another's digits."""
        return MatrixForm(self._qp, "piqp", hold_signs=False)
