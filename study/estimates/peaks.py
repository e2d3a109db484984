"""The mean-square bound: the largest, over steps, of the expected |x|^2."""

import numpy as np

from lossyloop.plant.model import Array
from lossyloop.study.estimates.statistics import Estimate, Mean, t_factor


def largest_mean(means: Array, stderrs: Array) -> Estimate:
    """The paper's statistic. It is too high, since it picks the step with the highest noise."""
    step = means.argmax()
    return Estimate(float(means[step]), float(stderrs[step]))


def crossed_peak(whole: Mean, even: Mean, odd: Mean, warmup: int) -> Estimate:
    """The even paths choose the step at which the odd ones are measured, and the reverse.

    No path is measured at a step that its own draws chose, so noise does not raise the result.
    """
    crossed = Mean()
    for choosing, measured in ((even, odd), (odd, even)):
        step = warmup + choosing.value[warmup:].argmax()
        crossed.merge(measured.count, measured.value[step], measured.squares[step])
    # Both halves can overlook a step that is known well, such as the first with its fixed x0.
    value = max(float(crossed.value), _surely_reached(whole, warmup))
    return Estimate(value, float(crossed.stderr))


def with_suspect(peak: Estimate, whole: Mean, step: int) -> Estimate:
    """A narrow peak is lost among noisy steps, unless the scenario itself points to its step.

    Of two estimates the larger is taken, which leaves a 95% interval covering 95% of the time.
    """
    value = float(whole.value[step])
    if value <= peak.value:
        return peak
    # The interval reaches as high as the other one did.
    reach = peak.stderr - (value - peak.value) / t_factor(whole.count)
    return Estimate(value, max(float(whole.stderr[step]), reach))


def at_least(peak: Estimate, mean: Estimate) -> Estimate:
    """The largest over the steps cannot be below the mean over them."""
    return Estimate(mean.value, max(mean.stderr, peak.stderr)) if mean.value > peak.value else peak


def after_greatest_age(ages: Array, warmup: int) -> int:
    """The counted step that follows the greatest age of information, given each step's age."""
    ages_before = np.append(0, ages[:-1])
    return warmup + int(ages_before[warmup:].argmax())


def is_unclear(peak: Estimate, whole: Mean, warmup: int) -> bool:
    """Whether some step stands out from the usual level, and yet lies above the peak's interval."""
    means = whole.value[warmup:]
    stderrs = whole.stderr[warmup:]
    # A start-up transient peaks at the first step, so that step needs less evidence than the rest.
    first = means[0] - t_factor(whole.count, 0.99) * stderrs[0]
    stands_out = max(first, _surely_reached(whole, warmup)) > np.median(means)
    top = peak.value + t_factor(whole.count) * peak.stderr
    return bool(stands_out and means.max() > top * (1 + 1e-9))


def _surely_reached(whole: Mean, warmup: int) -> float:
    """The highest of the steps' lower bounds, which all hold at once by Bonferroni's rule."""
    means = whole.value[warmup:]
    stderrs = whole.stderr[warmup:]
    return float((means - t_factor(whole.count, 1 - 0.05 / len(means)) * stderrs).max())
