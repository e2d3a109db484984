"""The checks that every solution passes before use: finite, within the bound, meeting the drift."""

import numpy as np
from numpy.typing import NDArray

from lossyloop.controller.program.assembly import Program
from lossyloop.controller.solving.standard_form import SLACK
from lossyloop.plant.model import Array

_TOLERANCE = 1e-6  # the share by which a solver may miss the bound
_DRIFT_TOLERANCE = 1e-5  # and the drift
_ROUNDING = 1e-12  # an excess this small is left to the clipping of each command
_SMALL_PROGRAM = 300


class Inspection:
    def __init__(self, program: Program) -> None:
        self._program = program
        is_small = program.layout.size <= _SMALL_PROGRAM
        self._matrix = _check_matrix(program) if is_small else None
        rows, drifts = len(program.layout.offsets), len(program.drift.rows)
        self._limits = np.repeat([1 + _ROUNDING, SLACK], [2 * rows, 2 * drifts])[None]

    def __call__(
        self, z: Array, directions: Array, required: Array | float, accuracy: float
    ) -> NDArray[np.bool_]:
        """Which paths fail. z loses any small excess over the bound."""
        program = self._program
        needed = required - self._forgiven(accuracy)
        if self._matrix is not None:
            # Most solutions pass outright, which one product can show. NaN fails any comparison.
            terms = np.concatenate((z, abs(z), directions * (needed + SLACK)), 1)
            passed = terms.dot(self._matrix) <= self._limits
            if np.count_nonzero(passed) == passed.size:
                return np.zeros(len(z), bool)
        peaks = program.peaks(z)
        z /= np.where(peaks > 1 + _ROUNDING, peaks, 1.0)[:, program.row]
        inward = directions * (z @ program.drift.rows.T) >= abs(directions) * needed
        within_bound = peaks <= 1 + _TOLERANCE
        passed = within_bound.all(axis=1) & inward.all(axis=1)
        return np.asarray(~passed)

    def _forgiven(self, accuracy: float) -> float:
        """A drift too faint to enforce, which has no guarantee, is held to the solver's digits."""
        drift = self._program.drift
        return _DRIFT_TOLERANCE * drift.margin if drift.enforceable else 2 * accuracy


def _check_matrix(program: Program) -> Array:
    """Takes (z, |z|, push) to both ends of each row's range, and to +-(drift - push)."""
    in_row = np.eye(len(program.layout.offsets))[program.row]
    centre, spread = in_row * program.centre[:, None], in_row * program.spread[:, None]
    drift, same = program.drift.rows.T, np.eye(len(program.drift.rows))
    apart = np.zeros((len(same), in_row.shape[1]))
    return np.block(
        [
            [centre, -centre, drift, -drift],
            [spread, spread, 0 * drift, 0 * drift],
            [apart, apart, -same, same],
        ]
    )
