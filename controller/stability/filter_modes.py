"""Whether the steady Kalman filter corrects its errors. It trusts a mode that no noise drives."""

import numpy as np

from lossyloop.controller.estimation.sensing import Sensing
from lossyloop.controller.splitting import UNIT_TOLERANCE
from lossyloop.plant.model import Array

_NEGLIGIBLE = 1e-7  # as a share of an innovation


def has_lasting_error(sensing: Sensing, A: Array) -> bool:
    """Whether a mode of the estimate's error does not decay."""
    if sensing.kalman is None:
        return False
    transition = A - A @ sensing.kalman.gain @ sensing.sensor.C
    return bool(abs(np.linalg.eigvals(transition)).max() > 1 - UNIT_TOLERANCE)


def ignores_sensor(sensing: Sensing, A: Array) -> bool:
    """Altogether, or as to a mode that does not decay."""
    if sensing.kalman is None:
        return False
    shares = np.linalg.eigvals(sensing.sensor.C @ sensing.kalman.gain)
    return bool(abs(shares).max() < _NEGLIGIBLE) or has_lasting_error(sensing, A)
