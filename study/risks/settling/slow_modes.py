"""How far the loop still moves towards its limits after a warm-up.

With F the mean loop's transition matrix, what is left after w steps is F^w times what the start and
the noise do in the steps that follow. A mode that nothing excites, or that no limit sees, adds
nothing to it, however slow it is. Powers of F by squaring reach any time that matters.
"""

import math
from typing import NamedTuple

import numpy as np

from lossyloop.controller.riccati import lyapunov_sums
from lossyloop.plant.model import Array
from lossyloop.study.risks.settling.mean_loop import MeanLoop

_DOUBLINGS = 140  # 2^140 steps are beyond the rarest failure that is sought
_DECAYED = 1e-30  # a power of F with no larger entry is zero, in any likely units
# A rate of 1e-9 a step changes by about 2% if the mean moves by the first of these shares of the
# way to the limit, and by less if a noise with the second as its standard deviation is added.
_NEGLIGIBLE_SHIFT, _NEGLIGIBLE_DEVIATION = 5e-4, 2e-3


class Drift(NamedTuple):
    """Entry k is the most that is added within 2^k steps, as a share of the way to a limit."""

    shifts: Array  # of the mean
    deviations: Array  # standard ones

    @property
    def quiet_steps(self) -> float:
        """For which it is negligible."""
        is_felt = (self.shifts > _NEGLIGIBLE_SHIFT) | (self.deviations > _NEGLIGIBLE_DEVIATION)
        return 2.0 ** (int(is_felt.argmax()) - 1) if is_felt.any() else math.inf

    def within(self, steps: Array) -> "Drift":
        doublings = np.ceil(np.log2(np.maximum(steps, 1))).astype(int)
        return Drift(*(each[np.minimum(doublings, _DOUBLINGS - 1)] for each in self))


def drifts(loop: MeanLoop, shares: Array, first_move: Array, warmups: list[int]) -> list[Drift]:
    """One for each warm-up. `shares` takes z to shares of the way to each limit.

    `first_move` is that of the mean of z, in the step from which the warm-ups count.

    With S = `shares`, (limit, z), d = `first_move` and the noise's covariance W, n steps after a
    warm-up of w add the mean S F^w sum(F^k d) and the covariance S F^w sum(F^k W F^k') (S F^w)'.
    The sums are over k < n.
    """
    F, moved = loop.transition, first_move
    rows = np.array([shares @ np.linalg.matrix_power(F, warmup) for warmup in warmups])
    shifts, variances = np.zeros((2, _DOUBLINGS, len(warmups)))
    sums = lyapunov_sums(F, loop.covariance)
    for doubling, (covariance, power) in zip(range(_DOUBLINGS), sums, strict=False):
        shifts[doubling] = abs(rows @ moved).max(axis=1)
        variances[doubling] = abs(np.vecdot(rows @ covariance, rows)).max(axis=1)
        if abs(power).max() < _DECAYED or not np.isfinite(variances[doubling]).any():
            break
        moved = moved + power @ moved
    return [
        Drift(_most_so_far(shift), np.sqrt(_most_so_far(variance)))
        for shift, variance in zip(shifts.T, variances.T, strict=True)
    ]


def _most_so_far(values: Array) -> Array:
    """NaN comes of an overflow."""
    return np.maximum.accumulate(np.where(np.isnan(values), np.inf, values))
