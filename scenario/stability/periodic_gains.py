"""The gains of the filter for several sensors. They repeat, if no sample is lost or jitters."""

import math
from collections.abc import Sequence

import numpy as np

from lossyloop.controller.estimation.sensing import Sensing
from lossyloop.controller.estimation.varying_gain import VaryingGain
from lossyloop.controller.stability.arrivals import require_short_cycle
from lossyloop.controller.stability.jump_system import NoFigure
from lossyloop.plant.model import Array

_MOST_STEPS = 30_000
_SETTLED = 1e-10

_last_settled: dict[bytes, list[Array]] = {}


class PeriodicGains:
    def __init__(self, gain: VaryingGain, sensors: Sequence[Sensing]) -> None:
        for link in (each.link for each in sensors):
            if link.effective_losses.mean_delivery < 1 or link.overtaking:
                raise NoFigure("the Kalman gain of lqr depends on which samples are lost or late")
        self.cycle = math.lcm(*(each.period for each in sensors))
        require_short_cycle(self.cycle)
        self._gain = gain
        self._lags = np.array([each.link.longest_lag for each in sensors])
        self._taken = np.array([[s.samples_at(t) for s in sensors] for t in range(self.cycle)])
        # A search for a margin builds the loop again and again, with the same filter.
        key = b"".join(
            each.tobytes() for each in (gain.A, gain.W, gain.C, gain.variances, self._taken)
        )
        if key not in _last_settled:
            _last_settled.clear()
            _last_settled[key] = self._settled_covariances()
        self._covariances = _last_settled[key]

    @property
    def longest_lag(self) -> int:
        return int(self._lags.max())

    def at(self, step: int, oldest: int, states: int) -> dict[int, Array]:
        """The gains (state, output) as they are at this step, from `oldest` steps ago to now."""
        P, gains = self._covariances[(step - oldest - 1) % self.cycle], {}
        for ago in range(oldest, -1, -1):
            is_in = self._taken[(step - ago) % self.cycle] & (self._lags <= ago)
            P, (gain,) = self._gain.update(self._gain.predict(P), is_in[None])
            gains[ago] = np.pad(gain, ((0, states - len(gain)), (0, 0)))
        return gains

    def _settled_covariances(self) -> list[Array]:
        """P(t|t) at each step of the cycle, with all samples in."""
        P = self._gain.first_covariance[None]
        for _ in range(_MOST_STEPS // self.cycle):
            before, covariances = P, []
            for taken in self._taken:
                P, _ = self._gain.update(self._gain.predict(P), taken[None])
                covariances.append(P)
            sizes = np.sqrt(self._gain.predict(P)[0].diagonal())
            if (abs(P - before) <= _SETTLED * np.outer(sizes, sizes)).all():
                return covariances
        raise NoFigure(f"the Kalman gain of lqr has not settled in {_MOST_STEPS:,} steps")
