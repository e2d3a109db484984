"""The error of the estimate from which a plan starts, as a mixture of Gaussians."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lossyloop.channel.link import Steps
from lossyloop.controller.estimation.sensing import Sensing, has_steady_gain
from lossyloop.controller.estimation.varying_gain import varying_gain
from lossyloop.plant.model import Array, LinearPlant

_EVEN_CASES, _RARE_CASES = 8, 12
_LONGEST_OUTAGE = 60  # samples
_SETTLING_SAMPLES = 30


class EstimateError(NamedTuple):
    chances: Array  # of each case
    covariances: Array  # (case, state, state)
    ages: Array  # the chances that the estimate is 0, 1, 2, ... steps older than that
    correction: Array  # the mean covariance of the step from a prediction to the next estimate


def estimate_error(
    plant: LinearPlant, W: Array, sensors: Sequence[Sensing], rarest: float
) -> EstimateError:
    """W is the covariance of the plant's noise. No case is much less likely than `rarest`."""
    if not sensors:
        return EstimateError(np.ones(1), np.zeros((1, *W.shape)), np.ones(1), W)
    if has_steady_gain([sensing.period for sensing in sensors]):
        kalman, ages = sensors[0].kalman, sensors[0].link.age_chances
        assert kalman is not None
        return EstimateError(np.ones(1), kalman.error[None], ages, kalman.correction)
    # Each case has every sensor's newest sample at one quantile of its age, so all are old at once.
    even = np.linspace(1, 0, _EVEN_CASES, endpoint=False)
    tails = np.r_[even[1:], np.geomspace(even[-1], rarest, _RARE_CASES + 1)[1:]]
    chances = -np.diff(np.r_[1, tails[:-1], 0])
    ages_by_case = np.column_stack([_age_exceeded(sensing, tails) for sensing in sensors])
    covariances = _filter_errors(plant, W, sensors, ages_by_case)
    # In the steady state, the corrections take away what the predictions add.
    mean = np.tensordot(chances, covariances, 1)
    return EstimateError(chances, covariances, np.ones(1), plant.A @ mean @ plant.A.T + W - mean)


def _age_exceeded(sensing: Sensing, tails: Array) -> Steps:
    """The age of its newest sample to have arrived, which is exceeded with each of those chances.

    It is the sum of the delay, the wait for the next sample, and a period for each lost one.
    """
    link, law = sensing.link, sensing.link.effective_losses
    losses = -np.diff(law.outage_chances(np.ones(_LONGEST_OUTAGE)) @ law.stationary)
    waits = np.repeat(losses / sensing.period, sensing.period)
    within = np.convolve(link.lag_chances / (link.punctuality or 1), waits).cumsum()
    return np.searchsorted(within, 1 - tails - 1e-12)


def _filter_errors(plant: LinearPlant, W: Array, sensors: Sequence[Sensing], ages: Steps) -> Array:
    """The covariance in each case of `ages`, (case, sensor). Earlier losses are evenly spread."""
    periods = np.array([sensing.period for sensing in sensors])
    deliveries = np.array([sensing.link.effective_losses.mean_delivery for sensing in sensors])
    gain = varying_gain(plant, W, [sensing.sensor for sensing in sensors], periods.tolist())
    covariances = np.tile(gain.first_covariance, (len(ages), 1, 1))
    for ago in reversed(range(ages.max() + _SETTLING_SAMPLES * periods.max())):
        sample, between = np.divmod(ago - ages, periods)  # counted back from the newest
        arrives = np.floor(sample * deliveries) > np.floor((sample - 1) * deliveries)
        measured = (sample >= 0) & (between == 0) & arrives
        covariances, _ = gain.update(gain.predict(covariances), measured)
    certain = (0, plant.states - len(gain.A))  # the inputs within a dead time
    return np.pad(covariances, ((0, 0), certain, certain))
