"""Several measures of nearness as one, so that a way to fail that one overlooks is still split.

The forecast alone takes failure to follow one outage. On a cart-pole that loses half its packets,
most failures build up over several, and it found only a fifth of them.
"""

import numpy as np

from lossyloop.plant.model import Array
from lossyloop.study.risks.pilot import Pilot
from lossyloop.study.risks.population import Population

_RIDGE = 1e-4


class Oddity:
    """How unusual the state is: its squared Mahalanobis distance, which needs no model."""

    def __init__(self, pilot: Pilot) -> None:
        covariance = pilot.state_covariance
        spreads = np.sqrt(np.maximum(np.diag(covariance), 0))
        spreads = np.where(spreads > 0, spreads, 1.0)
        scales = np.outer(spreads, spreads)
        self._mean = pilot.mean_state
        self._metric = np.linalg.inv(covariance / scales + _RIDGE * np.eye(len(scales))) / scales

    def __call__(self, population: Population) -> Array:
        deviations = population.states - self._mean
        return np.asarray(np.vecdot(deviations @ self._metric, deviations))


def hedged(opinions: list[Array], weights: Array) -> Array:
    """A path is as near as it is by the measure that leaves least weight at or beyond it."""
    rarest = np.full(len(weights), np.inf)
    for nearness in opinions:
        order = np.argsort(-nearness, kind="stable")
        rarest[order] = np.minimum(rarest[order], np.cumsum(weights[order]))
    return -rarest
