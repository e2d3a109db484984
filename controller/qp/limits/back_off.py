"""How far inside a limit a plan must stay, so that the state crosses it only so often.

The input of a step was decided on a measurement of some age a. Given a, the state differs from its
prediction by the noise since then, and a prediction further along the plan also by what LQR will
leave of the innovations to come. With their standard deviation sigma_a, the back-off b solves

    sum over a of Pr(a) Phi(-b / sigma_a) = chance

With several actuators, a is the oldest age among those that can move the state. With a slow sensor,
the sum also runs over the cases of the filter's error.
"""

import math
from collections.abc import Sequence

import numpy as np

from lossyloop.channel.laws import Mask
from lossyloop.channel.link import LinkModel
from lossyloop.channel.medium import Medium
from lossyloop.controller.estimation.sensing import Sensing
from lossyloop.controller.problem import Margins, Problem
from lossyloop.controller.qp.limits.estimate_error import EstimateError, estimate_error
from lossyloop.controller.qp.limits.plan_ages import mismatch, oldest_ages, slot_shares
from lossyloop.controller.riccati import lqr_gain, riccati
from lossyloop.plant.model import Array

_LONGEST_SAFE_OUTAGE = 12  # that a plan is made to outlast: each step adds constraints
_WIDEST = 0.4  # of the range between two limits
_SETTLED = 100  # steps after which a variance counts as steady
_BISECTIONS = 50
_ROUNDING = 1e-9  # of a limit: a plan that rides it must not cross it in the last digit


def margins(
    problem: Problem,
    covariance: Array,
    links: Sequence[LinkModel],
    sensors: Sequence[Sensing],
    chance: float,
    *,
    medium: Medium | None,
    lead: int,
    packet_share: float,
    whole_plans: bool,
) -> Margins:
    """For a plan whose state is to cross each limit in at most a share `chance` of the steps.

    `covariance` is that of the plant's own noise. A step without a packet counts as a loss.
    """
    from scipy.special import ndtr

    limits = problem.plant.limits
    assert limits is not None
    limited = np.isfinite(limits.lower) | np.isfinite(limits.upper)
    error, K = estimate_error(problem.plant, covariance, sensors, chance / 100), _gain(problem)
    shares = np.minimum(slot_shares(problem, medium, K, error.correction), packet_share)
    links = [link.used_for(share) for link, share in zip(links, shares.tolist(), strict=True)]
    outage = max(link.longest_outage(chance / 2, _LONGEST_SAFE_OUTAGE) for link in links)
    if medium:
        outage = max(outage, math.ceil(len(links) / medium.slots) - 1)  # the wait for a turn
    if not whole_plans or outage >= problem.horizon:
        chance /= 2  # the other half is for longer outages
    oldest = oldest_ages(problem, links, lead, limited)
    ages = np.column_stack([np.convolve(each, error.ages) for each in oldest.T])
    ages = ages[: np.searchsorted(ages.cumsum(axis=0).min(axis=1), 1 - chance / 100) + 1]
    open_loop = 1 if whole_plans else problem.interval
    sigmas = _standard_deviations(problem, covariance, K, error, limited, len(ages), open_loop)

    older = 1 - ages.sum(axis=0)
    unseen = np.minimum(older, chance / 2)  # so many count as crossings, and the rest as the oldest
    ages[-1] += older - unseen
    weights = error.chances[:, None, None, None] * ages[:, None]
    low, high = np.zeros(sigmas.shape[2:]), 10 * sigmas.max(axis=(0, 1))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        crossing = unseen + (weights * ndtr(-middle / np.maximum(sigmas, 1e-300))).sum(axis=(0, 1))
        low, high = np.where(crossing > chance, (middle, high), (low, middle))
    back_off = np.zeros((len(high), problem.plant.states))
    back_off[:, limited] = np.minimum(high, _WIDEST * (limits.upper - limits.lower)[limited])
    sizes = np.where(np.isfinite(limits), np.abs(limits), 0.0).max(axis=0)
    back_off = np.maximum(back_off, _ROUNDING * sizes)
    by_tube = any(link.longest_lag > 0 and not _is_sure(link) for link in links)
    return Margins(back_off[-1:] if by_tube else back_off, outage, whole_plans, by_tube)


def _is_sure(link: LinkModel) -> bool:
    return link.markov_losses.mean_delivery == 1 and link.shortest_lag == link.longest_lag


def _gain(problem: Problem) -> Array:
    A, B = problem.plant.A, problem.plant.B
    cost = riccati(A, B, problem.Q, problem.R, problem.N)
    return lqr_gain(A, B, problem.R, problem.Qf if cost is None else cost, problem.N)


def _standard_deviations(
    problem: Problem,
    covariance: Array,
    K: Array,
    estimate: EstimateError,
    limited: Mask,
    ages: int,
    open_loop: int,
) -> Array:
    """Standard deviations, as (case, age, step after the start, limited state).

    The variance at step k is that of the estimate's error, carried open loop over the age, plus
    the sum over 0 < j < k of (A - BK)^j S (A - BK)^j', for the predicted innovation's covariance S.
    The plan is renewed only once in `open_loop` steps.
    """
    A, B, W = problem.plant.A, problem.plant.B, covariance
    error, innovation = estimate.covariances, estimate.correction
    closed = A - B @ K
    length = max(problem.horizon, _SETTLED)
    rows, responses = np.eye(len(A))[limited], []
    for _ in range(length):
        rows = rows @ closed
        responses.append(rows)
    open_loop_parts, closed_loop_parts = [], []
    for _ in range(ages + open_loop):
        error = A @ error @ A.T + W
        open_loop_parts.append(error.diagonal(0, 1, 2)[:, limited])
        variance = np.maximum(np.vecdot(np.array(responses) @ innovation, responses), 0)
        closed_loop_parts.append(np.cumsum(variance, axis=0) - variance)
        innovation = A @ innovation @ A.T
    steps = np.arange(length)
    blind = np.minimum(steps, open_loop - 1)
    age = np.arange(ages)[:, None] + blind
    variances = np.stack(open_loop_parts, axis=1)[:, age]
    variances += np.array(closed_loop_parts)[age, steps - blind]
    variances += mismatch(problem, K, estimate.correction, limited, ages + open_loop)[age]
    return np.asarray(np.sqrt(np.clip(np.nan_to_num(variances, nan=np.inf), 0, 1e200)))
