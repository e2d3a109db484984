"""The checks that every solution passes before use: finite, within the bound, meeting the drift."""

import numpy as np
from numpy.typing import NDArray

from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.drift import OUT_OF_REACH
from lossyloop.plant.model import Array

_TOLERANCE = 1e-6  # the share by which a solver may miss the bound
_DRIFT_TOLERANCE = 1e-5  # and the drift
_ROUNDING = 1e-12  # an excess this small is left to the clipping of each command
_SMALL_QP = 300


class FeasibilityCheck:
    def __init__(self, qp: QP) -> None:
        self._qp = qp
        is_small = qp.layout.size <= _SMALL_QP
        self._matrix = _check_matrix(qp) if is_small else None
        rows, drifts = len(qp.layout.offsets), len(qp.drift.rows)
        self._limits = np.repeat([1 + _ROUNDING, OUT_OF_REACH], [2 * rows, 2 * drifts])[None]

    def __call__(
        self, z: Array, directions: Array, required: Array | float, accuracy: float
    ) -> NDArray[np.bool_]:
        """Which paths fail. z loses any small excess over the bound."""
        qp = self._qp
        needed = required - self._forgiven(accuracy)
        if self._matrix is not None:
            # Most solutions pass outright, which one product can show. NaN fails any comparison.
            terms = np.concatenate((z, abs(z), directions * (needed + OUT_OF_REACH)), 1)
            passed = terms.dot(self._matrix) <= self._limits
            if np.count_nonzero(passed) == passed.size:
                return np.zeros(len(z), bool)
        peaks = qp.peaks(z)
        z /= np.where(peaks > 1 + _ROUNDING, peaks, 1.0)[:, qp.row]
        inward = directions * (z @ qp.drift.rows.T) >= abs(directions) * needed
        within_bound = peaks <= 1 + _TOLERANCE
        passed = within_bound.all(axis=1) & inward.all(axis=1)
        return np.asarray(~passed)

    def _forgiven(self, accuracy: float) -> float:
        """A drift too faint to enforce, which has no guarantee, is held to the solver's digits."""
        drift = self._qp.drift
        return _DRIFT_TOLERANCE * drift.margin if drift.enforceable else 2 * accuracy


def _check_matrix(qp: QP) -> Array:
    """Takes (z, |z|, a drift d) to both ends of each row's range, and to +-(drift - d)."""
    in_row = np.eye(len(qp.layout.offsets))[qp.row]
    centre, half_width = in_row * qp.centre[:, None], in_row * qp.half_width[:, None]
    drift, same = qp.drift.rows.T, np.eye(len(qp.drift.rows))
    apart = np.zeros((len(same), in_row.shape[1]))
    return np.block(
        [
            [centre, -centre, drift, -drift],
            [half_width, half_width, 0 * drift, 0 * drift],
            [apart, apart, -same, same],
        ]
    )
