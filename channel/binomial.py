"""Confidence in a chance that was counted."""

import numpy as np
from numpy.typing import ArrayLike

from lossyloop.channel.laws import Array


def clopper_pearson(events: ArrayLike, trials: int, tail: float) -> tuple[Array, Array]:
    """Bounds on the chance of an event, each of which is wrong with a chance of at most `tail`.

    For k events in n trials, they are quantiles of Beta(k, n - k + 1) and of Beta(k + 1, n - k).
    """
    from scipy.special import betaincinv

    k = np.asarray(events)
    low = np.where(k > 0, betaincinv(k, trials - k + 1, tail), 0.0)
    high = np.where(k < trials, betaincinv(k + 1, trials - k, 1 - tail), 1.0)
    return low, high
