"""Four tanks that drain by Torricelli's law. Tanks 3 and 4 drain into 1 and 2."""

import numpy as np
from numpy.typing import NDArray

AREA = np.array([28, 32, 28, 32])  # cm^2
OUTLET = np.array([0.071, 0.057, 0.071, 0.057])  # cm^2
PUMP = np.array([3.33, 3.35])  # cm^3/Vs
SHARE = np.array([0.7, 0.6])  # of each pump, to its lower tank; the rest to the upper one opposite
GRAVITY = 981  # cm/s^2


def derivative(levels: NDArray[np.float64], volts: NDArray[np.float64]) -> NDArray[np.float64]:
    out = OUTLET * np.sqrt(2 * GRAVITY * np.maximum(levels, 0))  # an empty tank gives nothing
    lower = SHARE * PUMP * volts
    upper = (1 - SHARE) * PUMP * volts
    into = np.array([lower[0] + out[2], lower[1] + out[3], upper[1], upper[0]])
    rates: NDArray[np.float64] = (into - out) / AREA
    return rates
