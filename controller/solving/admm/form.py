"""The formulation for a large program: ADMM, and PIQP for each state that it leaves unproven."""

from functools import cached_property

import numpy as np

from lossyloop.controller.program.assembly import Program
from lossyloop.controller.solving.admm.iteration import Admm
from lossyloop.controller.solving.admm.split import Split
from lossyloop.controller.solving.matrix_form import MatrixForm
from lossyloop.controller.solving.shortcuts.free_optimum import FreeOptimum
from lossyloop.controller.solving.solvers import Piqp
from lossyloop.controller.solving.standard_form import drift_bounds
from lossyloop.plant.model import Array


class AdmmForm:
    accuracy = Piqp.accuracy

    def __init__(self, program: Program) -> None:
        self._program = program
        split = Split(program)
        self._admm = Admm(program, split) if split.definite else None
        self._free: FreeOptimum | None = None
        if split.definite and not program.problem.mu:
            free = FreeOptimum(program, *split.free_optimum())
            self._free = free if free.fits_at_rest else None

    def solve(self, states: Array, directions: Array, required: Array | float) -> Array:
        required = np.broadcast_to(required, directions.shape)
        if self._free is None:
            z = np.full((len(states), self._program.layout.size), np.nan)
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
        return MatrixForm(self._program, "piqp", shortcuts=False)
