"""Noise for the split paths, in which rare large values come often, with a weight to match.

Splitting alone cannot find a failure that takes one huge sample of noise. So the normal variables
behind the noise are taken in two parts: inside a ball, and beyond it. One path in each group is
*shocked*: it goes beyond, with a long-tailed radius, and has the weight that the likelihood ratio
gives it. The others stay inside and share what is left. That is unbiased, and keeps the total.
"""

import math

import numpy as np

from lossyloop.plant.model import Array
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.risks.pilot import Pilot
from lossyloop.study.risks.population import plant_noise
from lossyloop.study.risks.resampling import GROUP
from lossyloop.study.risks.steering import barriers

_BEYOND = 0.1  # the chance of lying beyond the ball
_STRETCH = 4.0  # of the squared radius's tail. A shocked path's share is about this times _BEYOND
_FAINT = 0.3  # a direction with less effect than this share of the strongest is left as it is


class Shocks:
    def __init__(self, directions: Array) -> None:
        """The ball lies in the span of some orthonormal rows."""
        from scipy.special import chdtri

        self._directions = directions
        self._size = size = len(directions)
        self._edge = float(chdtri(size, _BEYOND)) if size else 0.0  # the ball's squared radius
        decay = 0.5 - max(size / 2 - 1, 0) / self._edge if size else 1.0
        self._reach = _STRETCH / decay

    def draw(self, weights: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Normal variables for paths that come in groups, and the paths' new weights.

        This is importance sampling. The squared radius s of a shocked path is edge + e, with e
        exponential of mean `reach`, so its likelihood ratio is chi2(s) reach exp(e / reach).
        The normal variables are (path, variable).
        """
        paths, groups = len(weights), len(weights) // GROUP
        normals = rng.standard_normal((paths, self._directions.shape[1]))
        if not self._size:
            return normals, weights
        points = self._inside(paths, rng)
        shocked = GROUP * np.arange(groups) + rng.integers(GROUP, size=groups)
        excess = rng.exponential(self._reach, groups)
        squares = self._edge + excess
        points[shocked] *= np.sqrt(squares / (points[shocked] ** 2).sum(axis=1))[:, None]
        normals += (points - normals @ self._directions.T) @ self._directions
        ratios = np.exp(self._log_density(squares) + excess / self._reach) * self._reach
        shares = np.repeat((1 - ratios) / (GROUP - 1), GROUP)
        shares[shocked] = ratios
        return normals, weights * shares * GROUP

    def _inside(self, count: int, rng: np.random.Generator) -> Array:
        points = np.zeros((0, self._size))
        while len(points) < count:
            tried = rng.standard_normal((count + count // 4, self._size))
            points = np.vstack([points, tried[(tried**2).sum(axis=1) <= self._edge]])
        return points[:count]

    def _log_density(self, squares: Array) -> Array:
        """Of the chi-squared law."""
        half = self._size / 2
        scale = half * math.log(2) + math.lgamma(half)
        return np.asarray((half - 1) * np.log(squares) - squares / 2 - scale)


def telling_directions(scenario: Scenario, pilot: Pilot, normals: int) -> Array:
    """Those of a step's normal variables that move the state towards a barrier, or the sensor."""
    plant, size = scenario.plant, scenario.plant.states
    rows = barriers.share_rows(plant, pilot)
    effects = plant_noise(scenario, np.eye(size)) - plant_noise(scenario, np.zeros((size, size)))
    _, strengths, directions = np.linalg.svd(np.vstack([rows, rows @ plant.A]) @ effects.T)
    telling = directions[: len(strengths)][strengths > _FAINT * strengths[0]]
    found = np.hstack([telling, np.zeros((len(telling), normals - size))])
    if not scenario.sensors:
        return found
    is_noisy = np.diag(scenario.setting.sensor.covariance) > 0
    return np.vstack([found, np.eye(normals)[size:][is_noisy]])
