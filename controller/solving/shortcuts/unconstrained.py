"""The optimum without constraints, which is the answer wherever it breaks none."""

import numpy as np

from lossyloop.controller.qp.assembly import QP
from lossyloop.plant.model import Array

_ZERO = 1e-9  # of the bound or, if that is far looser than need be, of 100 usual inputs


class UnconstrainedOptimum:
    """z = gain @ x + rest."""

    def __init__(self, qp: QP, gain: Array, rest: Array) -> None:
        self._qp, self._gain, self._rest = qp, gain, rest
        problem, layout = qp.problem, qp.layout
        usual_state = abs(problem.plant.x0) + np.sqrt(np.diag(problem.noise.covariance))
        by_step = (abs(gain[layout.offsets]) @ usual_state).reshape(layout.horizon, -1)
        self.usual_inputs = by_step.max(axis=0)
        floors = _ZERO * np.minimum(100 * self.usual_inputs, 1.0)
        self.floor = floors[qp.row % layout.inputs]
        # If not, the noise gains alone break the input bound, at every state.
        self.fits_at_rest = bool(qp.peaks(rest).max() < 1)
        self.serves = self.fits_at_rest and not problem.mu

    def where_allowed(self, states: Array, lower: Array, upper: Array) -> Array:
        """A row of NaN where the input bound, or the bounds of the drift, are in the way."""
        if not self.serves:
            return np.full((len(states), len(self._rest)), np.nan)
        z: Array = states.dot(self._gain.T) + self._rest
        z[abs(z) < self.floor] = 0.0
        drift = z.dot(self._qp.drift.rows.T)
        too_large = self._qp.peaks(z) > 1
        outward = (drift < lower) | (drift > upper)
        if np.count_nonzero(too_large) or np.count_nonzero(outward):
            z[too_large.any(axis=1) | outward.any(axis=1)] = np.nan
        return z
