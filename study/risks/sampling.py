"""What the pilot's plain sampling proves, however the splitting went."""

import math

import numpy as np

from lossyloop.channel.binomial import clopper_pearson
from lossyloop.channel.link import Steps
from lossyloop.plant.model import Array
from lossyloop.study.risks.figures import TAIL, Figure
from lossyloop.study.risks.pilot import FEWEST_ALIVE, Pilot
from lossyloop.study.risks.settling.ceiling import Ceiling
from lossyloop.study.risks.settling.outlook import Outlook

_UNSPLIT = ("unsplit",)


class PlainSample:
    def __init__(self, pilot: Pilot, cycle: int, outlook: Outlook) -> None:
        """Failures may crowd into one part of each `cycle` steps. `outlook` is from the pilot's."""
        self._pilot, self._cycle, self._outlook = pilot, cycle, outlook
        from_the_start = pilot.failed_at[~pilot.staggered]
        self.paths = len(from_the_start)
        self._failure_steps = np.sort(from_the_start[from_the_start > 0])

    def failures(self, steps: int) -> int:
        """Among the `paths`, within so many steps."""
        return int((self._failure_steps <= steps).sum())

    def mean_steps(self) -> Figure:
        least_failed, most_failed = self._chance_bounds(np.arange(self._pilot.steps + 1))
        most_alive, least_alive = 1 - least_failed, 1 - most_failed
        lowest = self._lowest_rate()
        longest_wait = 1 / lowest + self._cycle - 1 if lowest else math.inf
        low = float(least_alive[:-1].sum() + least_alive[-1] * self._ceiling().shortest_wait())
        high = float(most_alive[:-1].sum() + most_alive[-1] * longest_wait)
        return Figure(None, max(low, 1.0), high, _UNSPLIT)

    def probability(self, steps: int) -> Figure:
        low, high = map(float, self._chance_bounds(min(steps, self._pilot.steps)))
        if steps > self._pilot.steps:
            later = steps - self._pilot.steps
            exposure = max(later - (self._cycle - 1), 0)
            low += (1 - low) * -math.expm1(-self._lowest_rate() * exposure)
            high += self._ceiling().chance(later)
        return Figure(None, low, min(high, 1.0), _UNSPLIT)

    def _ceiling(self) -> Ceiling:
        return Ceiling(self._outlook, self._pilot.steps, self._cycle, self._rate_bounds()[1])

    def _lowest_rate(self) -> float:
        """One that lasts, or 0."""
        lowest, highest = self._rate_bounds()
        lasts = self._outlook.lasts_until_failure(lowest) and not self._outlook.depletes(highest)
        return lowest if lasts else 0.0

    def _rate_bounds(self) -> tuple[float, float]:
        """Of failure in a step, once the loop has settled.

        The exact Poisson interval: gamma quantiles of shapes k and k + 1, over the exposure.
        """
        from scipy.special import gammaincinv

        pilot = self._pilot
        # Only staggered paths meet all parts of a record equally often.
        failed_at = pilot.failed_at[pilot.staggered] if pilot.staggered.any() else pilot.failed_at
        survivors = int((failed_at == 0).sum())
        lives = failed_at[failed_at > pilot.forgetting] - pilot.forgetting
        if not pilot.has_settled or survivors + len(lives) < FEWEST_ALIVE:
            return 0.0, 1.0
        if self._outlook.schedule_end < pilot.steps:
            return 0.0, 1.0
        if pilot.steps - pilot.forgetting < self._cycle:
            return 0.0, 1.0  # no path has met the whole of a record's worst part
        exposure = int(lives.sum()) + survivors * (pilot.steps - pilot.forgetting)
        lowest = gammaincinv(len(lives), TAIL) if len(lives) else 0.0
        return float(lowest / exposure), float(gammaincinv(len(lives) + 1, 1 - TAIL) / exposure)

    def _chance_bounds(self, steps: Steps | int) -> tuple[Array, Array]:
        """Of failing within so many steps."""
        failed = np.searchsorted(self._failure_steps, steps, side="right")
        return clopper_pearson(failed, self.paths, TAIL)
