"""Plants with states that cost nothing, or with costly ones that the inputs cannot reach."""

import math
from dataclasses import replace

import numpy as np

from lossyloop.controller.riccati import riccati
from lossyloop.plant.model import Array, LinearPlant


def without_free_states(plant: LinearPlant, Q: Array) -> LinearPlant:
    """Stills the states that neither cost nor move one that does. Their growth would overflow."""
    couplings = (plant.A if plant.continuous_A is None else plant.continuous_A) != 0
    costly = np.asarray(Q.any(axis=0))
    while (more := couplings[costly].any(axis=0) & ~costly).any():
        costly |= more
    both, rows = np.outer(costly, costly), costly[:, None]
    plant = replace(plant, A=plant.A * both, B=plant.B * rows)
    if plant.continuous_A is None:
        return plant
    A, B = plant.matrices(continuous=True)
    return replace(plant, continuous_A=A * both, continuous_B=B * rows)


def discounted_cost(A: Array, B: Array, Q: Array, R: Array, W: Array) -> tuple[float, Array]:
    """For a costly mode that is out of reach: the cost is finite only if no noise enters it."""
    costs = []
    P = None
    for discount in (1e-6, 1e-9):
        shrink = math.sqrt(1 - discount)
        P = riccati(A * shrink, B * shrink, Q, R)
        if P is None:
            return math.inf, np.zeros_like(A)
        costs.append(float(np.sum(P * W)))
    assert P is not None
    if costs[1] <= 2 * costs[0]:
        return costs[0], P
    return math.inf, P
