"""The most that can fail after the simulated steps, given a bound on the rate within them."""

import math
from collections.abc import Callable

import numpy as np

from lossyloop.plant.model import Array
from lossyloop.study.risks.settling.outlook import Outlook

# The steps after the simulated ones at which survival is bounded. A sum over them loses 0.5%.
_LATER = np.r_[0.0, np.geomspace(1, 1e45, 10_000)]


class Ceiling:
    def __init__(
        self,
        outlook: Outlook,
        start: int,
        cycle: int,
        rate: float,
        drifted_rates: Callable[[Array], Array] | None = None,
    ) -> None:
        """Of the paths that survive step `start`. Failures may crowd into a part of each `cycle`.

        `rate` holds up to the outlook's end, and `drifted_rates` so many steps after `start`.
        """
        self._outlook, self._start, self._slack = outlook, start, cycle - 1
        self._rate, self._drifted_rates = rate + outlook.spell_rate, drifted_rates

    def chance(self, steps: float) -> float:
        """Of failing within so many more steps."""
        return float(self._chances(np.r_[_LATER[steps > _LATER], steps])[-1])

    def shortest_wait(self) -> float:
        """A lower bound on the mean steps until they fail."""
        return float(np.diff(_LATER) @ (1 - self._chances(_LATER)[1:]))

    def _chances(self, later: Array) -> Array:
        outlook = self._outlook
        steady = np.minimum(later, max(outlook.end - self._start, 0))
        chances = outlook.spell_at_start - np.expm1(-self._rate * (steady + self._slack))
        # Later rates are not those of the survivors, so they add up as in Boole's inequality.
        rates = np.full(len(later), 1.0)
        if self._drifted_rates is not None and outlook.drift_end < math.inf:
            rates = self._drifted_rates(later) + outlook.spell_rate
        rates[self._start + later > outlook.schedule_end] = 1.0
        chances += np.cumsum(rates * np.diff(later - steady, prepend=0.0))
        chances += rates * self._slack * (later > steady)
        return np.asarray(np.minimum(chances, 1.0))
