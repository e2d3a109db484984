"""Whether rare paths weigh so much that a standard error cannot be trusted."""

import math
from dataclasses import replace

import numpy as np

from lossyloop.channel.laws import MarkovLoss, bernoulli
from lossyloop.plant.model import Array
from lossyloop.study.analysis.bounds.feedback import Feedback, LinkName
from lossyloop.study.analysis.lower_bound import Regulator
from lossyloop.study.estimates.statistics import Estimate, Sample

_LEAST_SKEWNESS = 1.8  # a few paths show less than this by chance
_PATHS_PER_SQUARED_SKEWNESS = 12
_ENOUGH_VISITS = 30


def has_wild_outages(regulator: Regulator, losses: MarkovLoss) -> bool:
    """Whether outages leave the cost without a third moment, and perhaps without a variance.

    An outage of k steps has a chance near rate^k, and its cost grows like some g^k. The nth moment
    is infinite if rate g^n >= 1, which is when the lower bound is infinite at a loss of rate^(1/n).
    Student's t needs the third: without it, intervals miss far more than 1 time in 20.
    """
    return math.isinf(regulator.bound_on(_for_third_moment(losses)))


def has_wild_outages_together(regulator: Regulator, feedback: Feedback) -> bool:
    """The same for several links, of which one may make up for another."""
    for name, link in feedback.links.items():
        if isinstance(link.losses, MarkovLoss):
            feedback = feedback.with_link(
                name, replace(link, losses=_for_third_moment(link.losses))
            )
    return math.isinf(regulator.long_run_bound(feedback))


def _for_third_moment(losses: MarkovLoss) -> MarkovLoss:
    visited = losses.stationary > 0
    lose = losses.loss_transition[np.ix_(visited, visited)]
    rate = min(float(abs(np.linalg.eigvals(lose)).max()), 1.0)
    return bernoulli(1 - rate ** (1 / 3))


def has_unseen_bursts(
    regulator: Regulator, feedback: Feedback, name: LinkName, paths: int, steps: int, stderr: float
) -> bool:
    """Whether the paths seldom meet a state of the link that moves the cost by a standard error."""
    link = feedback.links[name]
    losses = link.losses
    if not isinstance(losses, MarkovLoss):
        return False
    entries = losses.stationary * (1 - np.diag(losses.transition))
    visits = paths * (losses.stationary + steps * entries)
    if losses.independent or visits.min() >= _ENOUGH_VISITS:
        return False
    usual = bernoulli(losses.delivery[losses.stationary.argmax()])
    calm = feedback.with_link(name, replace(link, losses=usual))
    return abs(regulator.bound(feedback) - regulator.bound(calm)) > stderr


def skewed(sample: Sample, negligible: Array) -> list[bool]:
    """For each column, whether a few paths decide it. A negligible standard error is let pass."""
    most = max(_LEAST_SKEWNESS, math.sqrt(sample.count / _PATHS_PER_SQUARED_SKEWNESS))
    return list(((abs(sample.skewness) > most) & (sample.stderr > negligible)).tolist())


def too_few_for_peak(peak: Estimate, means: Array, stderrs: Array) -> bool:
    """A peak rests on one |x|^2 a path. Such squares are skewed, so their mean must be precise.

    The typical step is asked, because the peak's own error is smallest just when it misleads.
    """
    noisy = stderrs > 0
    if not peak.stderr > 1e-9 * peak.value or not noisy.any():
        return False
    return bool(np.median(stderrs[noisy] / means[noisy]) > 0.2)
