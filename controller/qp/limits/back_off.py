"""How far inside a limit a plan must stay, so that the state crosses it only so often.

The input of a step was decided on a measurement of some age a. Given a, the state differs from its
prediction by the noise since then, and a prediction further along the plan also by what LQR will
leave of the innovations to come. With their standard deviation sigma_a, the back-off b solves

    sum over a of Pr(a) Phi(-b / sigma_a) = chance
"""

import numpy as np

from lossyloop.channel.laws import Mask
from lossyloop.channel.link import LinkModel
from lossyloop.controller.estimation.sensing import Sensing
from lossyloop.controller.problem import Margins, Problem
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
    link: LinkModel,
    sensing: Sensing | None,
    chance: float,
    *,
    whole_plans: bool,
) -> Margins:
    """For a plan whose state is to cross each limit in at most a share `chance` of the steps.

    `covariance` is that of the plant's own noise.
    """
    from scipy.special import ndtr

    limits = problem.plant.limits
    assert limits is not None
    outage = link.longest_outage(chance / 2, _LONGEST_SAFE_OUTAGE)
    ages = link.age_chances
    if not whole_plans or outage >= problem.horizon:
        chance /= 2  # the other half is for longer outages
    if sensing:
        ages = np.convolve(ages, sensing.link.age_chances)
    ages = ages[: np.searchsorted(ages.cumsum(), 1 - chance / 100) + 1]
    open_loop = 1 if whole_plans else problem.interval
    limited = np.isfinite(limits.lower) | np.isfinite(limits.upper)
    sigmas = _standard_deviations(problem, covariance, sensing, limited, len(ages), open_loop)

    unseen = min(1 - ages.sum(), chance / 2)  # an older measurement counts as a crossing
    low, high = np.zeros(sigmas.shape[1:]), 10 * sigmas.max(axis=0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        crossing = unseen + np.tensordot(ages, ndtr(-middle / np.maximum(sigmas, 1e-300)), 1)
        low, high = np.where(crossing > chance, (middle, high), (low, middle))
    back_off = np.zeros((len(high), problem.plant.states))
    back_off[:, limited] = np.minimum(high, _WIDEST * (limits.upper - limits.lower)[limited])
    sizes = np.where(np.isfinite(limits), np.abs(limits), 0.0).max(axis=0)
    back_off = np.maximum(back_off, _ROUNDING * sizes)
    is_sure = link.markov_losses.mean_delivery == 1 and link.shortest_lag == link.longest_lag
    by_tube = link.longest_lag > 0 and not is_sure
    return Margins(back_off[-1:] if by_tube else back_off, outage, whole_plans, by_tube)


def _standard_deviations(
    problem: Problem,
    covariance: Array,
    sensing: Sensing | None,
    limited: Mask,
    ages: int,
    open_loop: int,
) -> Array:
    """Standard deviations, as (age, step after the start, limited state).

    The variance at step k is that of the estimate's error, carried open loop over the age, plus
    the sum over 0 < j < k of (A - BK)^j S (A - BK)^j', for the predicted innovation's covariance S.
    The plan is renewed only once in `open_loop` steps.
    """
    A, B, W = problem.plant.A, problem.plant.B, covariance
    error, innovation = np.zeros_like(W), W
    if sensing and sensing.kalman:
        error, innovation = sensing.kalman.error, sensing.kalman.correction
    cost = riccati(A, B, problem.Q, problem.R, problem.N)
    closed = A - B @ lqr_gain(A, B, problem.R, problem.Qf if cost is None else cost, problem.N)
    length = max(problem.horizon, _SETTLED)
    rows, responses = np.eye(len(A))[limited], []
    for _ in range(length):
        rows = rows @ closed
        responses.append(rows)
    open_loop_parts, closed_loop_parts = [], []
    for _ in range(ages + open_loop):
        error = A @ error @ A.T + W
        open_loop_parts.append(np.diag(error)[limited])
        variance = np.vecdot(np.array(responses) @ innovation, responses)
        closed_loop_parts.append(np.cumsum(variance, axis=0) - variance)
        innovation = A @ innovation @ A.T
    steps = np.arange(length)
    blind = np.minimum(steps, open_loop - 1)
    age = np.arange(ages)[:, None] + blind
    variances = np.array(open_loop_parts)[age] + np.array(closed_loop_parts)[age, steps - blind]
    return np.asarray(np.sqrt(np.clip(np.nan_to_num(variances, nan=np.inf), 0, 1e200)))
