"""What the pilot's plain sampling proves, however the splitting went."""

import math

import numpy as np

from lossyloop.channel.link import Steps
from lossyloop.plant.model import Array
from lossyloop.study.risks.figures import TAIL, Figure
from lossyloop.study.risks.pilot import FEWEST_ALIVE, Pilot

_UNSPLIT = ("unsplit",)


class PlainSample:
    def __init__(self, pilot: Pilot, cycle: int) -> None:
        """Failures may crowd into one part of each `cycle` steps."""
        self._pilot, self._slack = pilot, cycle - 1
        from_the_start = pilot.failed_at[~pilot.staggered]
        self.paths = len(from_the_start)
        self._failure_steps = np.sort(from_the_start[from_the_start > 0])

    def failures(self, steps: int) -> int:
        """Among the `paths`, within so many steps."""
        return int((self._failure_steps <= steps).sum())

    def mean_steps(self) -> Figure:
        least_failed, most_failed = self._chance_bounds(np.arange(self._pilot.steps + 1))
        most_alive, least_alive = 1 - least_failed, 1 - most_failed
        lowest, highest = self.rate_bounds()
        shortest_wait = max(1 / highest - self._slack, 0)
        longest_wait = 1 / lowest + self._slack if lowest else math.inf
        low = float(least_alive[:-1].sum() + least_alive[-1] * shortest_wait)
        high = float(most_alive[:-1].sum() + most_alive[-1] * longest_wait)
        return Figure(None, max(low, 1.0), high, _UNSPLIT)

    def probability(self, steps: int) -> Figure:
        low, high = map(float, self._chance_bounds(min(steps, self._pilot.steps)))
        if steps > self._pilot.steps:
            later = steps - self._pilot.steps
            lowest, highest = self.rate_bounds()
            low += (1 - low) * -math.expm1(-lowest * max(later - self._slack, 0))
            high += highest * (later + self._slack)
        return Figure(None, low, min(high, 1.0), _UNSPLIT)

    def rate_bounds(self) -> tuple[float, float]:
        """Of failure in a step, once the loop has settled."""
        from scipy.special import gammaincinv

        pilot = self._pilot
        # Only staggered paths meet all of a record.
        failed_at = pilot.failed_at[pilot.staggered] if pilot.staggered.any() else pilot.failed_at
        survivors = int((failed_at == 0).sum())
        lives = failed_at[failed_at > pilot.forgetting] - pilot.forgetting
        if not pilot.has_settled or survivors + len(lives) < FEWEST_ALIVE:
            return 0.0, 1.0
        exposure = int(lives.sum()) + survivors * (pilot.steps - pilot.forgetting)
        lowest = gammaincinv(len(lives), TAIL) if len(lives) else 0.0
        return float(lowest / exposure), float(gammaincinv(len(lives) + 1, 1 - TAIL) / exposure)

    def _chance_bounds(self, steps: Steps | int) -> tuple[Array, Array]:
        """Of failing within so many steps, by Clopper and Pearson."""
        from scipy.special import betaincinv

        failed = np.searchsorted(self._failure_steps, steps, side="right")
        alive = self.paths - failed
        low = np.where(failed > 0, betaincinv(failed, alive + 1, TAIL), 0.0)
        high = np.where(alive > 0, betaincinv(failed + 1, alive, 1 - TAIL), 1.0)
        return low, high
