"""A pole on a cart, with no small-angle approximation. The angle is zero upright."""

import numpy as np
from numpy.typing import NDArray

CART = 0.5  # kg
POLE = 0.2  # kg
ARM = 0.3  # m, from the pivot to the pole's centre
INERTIA = 0.006 + POLE * ARM**2  # kg m^2, about the pivot
FRICTION = 0.1  # N s/m
GRAVITY = 9.8  # m/s^2


def derivative(x: NDArray[np.float64], u: NDArray[np.float64]) -> list[float]:
    _, speed, angle, rate = x
    sine = np.sin(angle)
    coupling = POLE * ARM * np.cos(angle)
    force = u[0] - FRICTION * speed - POLE * ARM * rate**2 * sine
    torque = POLE * GRAVITY * ARM * sine
    determinant = (CART + POLE) * INERTIA - coupling**2
    return [
        speed,
        (INERTIA * force + coupling * torque) / determinant,
        rate,
        (coupling * force + (CART + POLE) * torque) / determinant,
    ]
