"""The formulation for a large QP: ADMM, and PIQP for each state that it leaves unproven."""

from functools import cached_property

import numpy as np

from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.standard_form import drift_bounds
from lossyloop.controller.solving.admm.iteration import Admm
from lossyloop.controller.solving.admm.split import Split
from lossyloop.controller.solving.matrix_form import MatrixForm
from lossyloop.controller.solving.shortcuts.unconstrained import UnconstrainedOptimum
from lossyloop.controller.solving.solvers import Piqp
from lossyloop.plant.model import Array


class AdmmForm:
    accuracy = Piqp.accuracy

    def __init__(self, qp: QP) -> None:
        self._qp = qp
        split = Split(qp)
        self._admm = Admm(qp, split) if split.definite else None
        self._free: UnconstrainedOptimum | None = None
        if split.definite and not qp.problem.mu:
            free = UnconstrainedOptimum(qp, *split.unconstrained_optimum())
            self._free = free if free.fits_at_rest else None

    def solve(self, states: Array, directions: Array, required: Array | float) -> Array:
        required = np.broadcast_to(required, directions.shape)
        if self._free is None:
            z = np.full((len(states), self._qp.layout.size), np.nan)
        else:
            z = self._free.where_allowed(states, *drift_bounds(directions, required))
        left = np.isnan(z[:, 0])
        if self._admm is not None and left.any():
            z[left] = self._admm.solve(states[left], directions[left], required[left])
            left = np.isnan(z[:, 0])
        if left.any():
            z[left] = self._piqp.solve(states[left], directions[left], required[left])
        return z

    @cached_property
    def _piqp(self) -> MatrixForm:
        """Without shortcuts, since what they learn from one path would show in another's digits."""
        return MatrixForm(self._qp, "piqp", shortcuts=False)
