"""A trigger that keeps to a share of the steps, by sending only the packets worth their price.

An input that is off its best value by g adds g'(R + B'PB)g to the cost. A packet's *worth* is
that of the gap between its plan and what the actuator would play without it, each step weighted
by the chance that this packet is the one in force there. So a buffer that is about to run dry is
refreshed, and the sooner the poorer the link.
"""

from typing import NamedTuple

import numpy as np

from lossyloop.actuator.buffer import Mask
from lossyloop.channel.link import LinkModel
from lossyloop.controller.problem import Problem
from lossyloop.controller.riccati import lqr_gain, riccati
from lossyloop.controller.triggers import Proposal, Trigger
from lossyloop.plant.model import Array

# The price's logarithm moves by a rate for each packet over or under the share. The rate starts
# high, to mend a poor first price soon, and falls to this, since a restless price costs more.
_LEAST_RATE = 0.05
_RANGE = np.log(1e4)  # of the price about its first value, where nothing else holds it
_RARE_AGE = 1e-3


class Tariff(NamedTuple):
    share: float
    gap_weight: Array  # R + B'PB
    ages: Array  # the weight of each step of a packet, from its own on
    first_price: float


def tariff(problem: Problem, link: LinkModel, share: float) -> Tariff:
    A, B, R = problem.plant.A, problem.plant.B, problem.R
    cost = riccati(A, B, problem.Q, R)
    if cost is None:
        cost = problem.Qf
    gain = lqr_gain(A, B, R, cost)
    gap_weight = R + B.T @ cost @ B
    # What one step's news is worth. A gap gathers it for 1 / share steps between packets.
    news = float(np.trace(gain.T @ gap_weight @ gain @ problem.noise.covariance))
    if news <= 0:
        small_gap = 0.01 * problem.input_units
        news = float(small_gap**2 @ np.diag(gap_weight))
    ages = link.age_chances
    ages = ages[: np.searchsorted(ages.cumsum(), 1 - _RARE_AGE) + 1]
    return Tariff(share, gap_weight, ages, news * (1 / share - 1))


class WhenWorthThePrice:
    """Each path has its own price, which a packet raises and a silent step lowers."""

    def __init__(self, useful: Trigger, terms: Tariff, paths: int) -> None:
        """`useful` passes the packets that can change an input at all."""
        self._useful, self._terms = useful, terms
        self._level = np.zeros(paths)  # the logarithm of the price over the first one
        self._steps = 0

    def worth_sending(self, proposal: Proposal) -> Mask:
        price = self._terms.first_price * np.exp(self._level)
        pays = self._worth(proposal) > price
        urgent = proposal.decision.urgent
        wanted = pays if urgent is None else pays | urgent
        sent = wanted & self._useful.worth_sending(proposal)
        # No price would have held an urgent packet back, so those must not wind it up for ever.
        counted = sent & (pays | (self._level < _RANGE))
        self._steps += 1
        rate = max(_LEAST_RATE, 1 / np.sqrt(self._steps + 3))
        self._level += rate * (counted - self._terms.share)
        np.maximum(self._level, -_RANGE, out=self._level)
        return np.asarray(sent)

    def _worth(self, proposal: Proposal) -> Array:
        ages = self._terms.ages[: proposal.plans.shape[1]]
        first = int(np.argmax(ages > 0))
        step, ledger = proposal.step, proposal.situation.ledger
        without = ledger.expected_inputs(step + first, step + len(ages))
        gaps = proposal.plans[:, first : len(ages)] - without
        costs = np.vecdot(gaps @ self._terms.gap_weight, gaps)
        return np.asarray(np.vecdot(costs, ages[first:]))
