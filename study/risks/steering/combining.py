"""Several importance functions as one, so that a way to fail that one overlooks is still split.

The forecast alone takes failure to follow one outage. On a cart-pole that loses half its packets,
most failures build up over several, and it found only a fifth of them.
"""

import numpy as np

from lossyloop.plant.model import Array
from lossyloop.study.risks.pilot import Pilot, precision
from lossyloop.study.risks.population import Population


class MahalanobisDistance:
    """Its square, (x - mean)' S^-1 (x - mean), with the pilot's covariance S. It needs no model."""

    def __init__(self, pilot: Pilot) -> None:
        self._mean, self._precision = pilot.mean_state, precision(pilot.state_covariance)

    def __call__(self, population: Population) -> Array:
        deviations = population.states - self._mean
        return np.asarray(np.vecdot(deviations @ self._precision, deviations))


def combined_importance(scores: list[Array], weights: Array) -> Array:
    """Each path is ranked by its most extreme score. All arrays are (path,).

    Path i gets -min over the scores s of the total weight of the paths j with s[j] >= s[i].
    """
    rarest = np.full(len(weights), np.inf)
    for score in scores:
        order = np.argsort(-score, kind="stable")
        rarest[order] = np.minimum(rarest[order], np.cumsum(weights[order]))
    return -rarest
