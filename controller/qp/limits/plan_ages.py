"""How old the plans are that the actuators play, and what it adds if their ages differ."""

from collections.abc import Sequence

import numpy as np

from lossyloop.channel.laws import Mask
from lossyloop.channel.link import LinkModel
from lossyloop.channel.medium import Medium
from lossyloop.controller.problem import Problem
from lossyloop.plant.model import Array

_LEAST_SLOT_SHARE = 0.01


def slot_shares(problem: Problem, medium: Medium | None, K: Array, innovation: Array) -> Array:
    """The share of steps in which each actuator can count on a slot.

    A packet's priority grows in each step of waiting, by the cost of the input -K w that it holds
    back. So priority gives out the slots about in proportion to that cost.
    """
    count = len(problem.links)
    even = np.full(count, medium.slots / count if medium else 1.0)
    if medium is None or medium.schedule != "priority":
        return even
    B, link = problem.plant.B, problem.link_of_input
    costs = (problem.R + B.T @ problem.Qf @ B) * (K @ innovation @ K.T) * (link[:, None] == link)
    values = problem.deliveries * np.bincount(link, costs.sum(axis=1))
    if values.sum() <= 0:
        return even
    by_value = np.maximum(medium.slots * values / values.sum(), _LEAST_SLOT_SHARE)
    return np.asarray(np.minimum(even, by_value))


def oldest_ages(problem: Problem, links: Sequence[LinkModel], lead: int, states: Mask) -> Array:
    """The chances of each age, as (age, state), of the oldest plan that can move the state."""
    length = lead + max(len(link.age_chances) for link in links)
    each = [np.pad(link.age_chances, (0, length - len(link.age_chances))) for link in links]
    counted = _can_move(problem)[:, None, states]
    within = np.where(counted, np.cumsum(each, axis=1)[:, :, None], 1.0).prod(axis=0)
    if len(links) > 1 or lead > links[0].longest_lag:
        within[:lead] = 0.0  # a packet that is in sooner waits for its plan to start
    return np.asarray(np.diff(within, axis=0, prepend=0.0))


def _can_move(problem: Problem) -> Mask:
    """(link, state), by the zeros of A and B. All count for a state that none moves."""
    A, B = problem.plant.A != 0, problem.plant.B != 0
    moved = np.column_stack([B[:, link.inputs].any(axis=1) for link in problem.links])
    for _ in range(len(A)):
        moved |= A @ moved
    return np.asarray((moved | ~moved.any(axis=1, keepdims=True)).T)


def mismatch(problem: Problem, K: Array, innovation: Array, states: Mask, ages: int) -> Array:
    """The variance, as (age, state), that is added if only some actuators answer the noise.

    Inputs that were meant to cancel then do not. It is the worst of each actuator acting alone,
    and of all but it acting, less the variance if none acts.
    """
    A, B, count = problem.plant.A, problem.plant.B, len(problem.links)
    alone = problem.link_of_input == np.arange(count if count > 1 else 0)[:, None]
    acting = np.vstack([np.zeros(len(K), bool), alone, ~alone])
    transitions = A - (B * acting[:, None]) @ K
    rows = np.eye(len(A))[states]
    variances = np.zeros((ages, len(acting), len(rows)))
    for age in range(1, ages):
        rows = rows @ transitions
        variances[age] = variances[age - 1] + np.vecdot(rows @ innovation, rows)
    return np.asarray(np.nan_to_num(variances.max(axis=1) - variances[:, 0]))
