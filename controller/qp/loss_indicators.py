"""Moments of the 0/1 factors through which the links pass each term of the policy.

The applied input is G eta + S (Theta e + Lambda nu). So an offset of step l is multiplied by G_l of
its own link, a noise gain by S_l, and a dropout gain by S_l nu_i, where nu_i may be another link's.
Each factor is thus a product over the links, of the indicator of an event on that link's losses or,
for a buffered offset, of its complement. The links are independent, so their moments multiply.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lossyloop.channel.laws import DELIVERED, LOST, MarkovLoss
from lossyloop.controller.problem import Problem
from lossyloop.controller.qp.policy import NO_DROPOUT, Index
from lossyloop.plant.model import Array

_ENTRIES_AT_ONCE = 10**7


@dataclass(frozen=True, eq=False)
class _OnOneLink:
    """Many terms share an event, so each is listed once."""

    losses: MarkovLoss
    events: NDArray[np.int8]
    negated: NDArray[np.bool_]
    event_of_term: Index

    def mean(self) -> Array:
        chance = self.losses.probability(self.events)
        return np.where(self.negated, 1 - chance, chance)[self.event_of_term]

    def products(self) -> Array:
        joint_entries = self.events.size * len(self.events)
        chunks = np.array_split(self.events, 1 + joint_entries // _ENTRIES_AT_ONCE)
        both = np.vstack([self.losses.probability(part[:, None] | self.events) for part in chunks])
        # Each is constant + sign * the indicator of its event.
        constant = np.where(self.negated, 1.0, 0.0)
        sign = np.where(self.negated, -1.0, 1.0)
        mixed = np.outer(constant, sign * np.diag(both))
        products = np.outer(constant, constant) + mixed + mixed.T + np.outer(sign, sign) * both
        return np.asarray(products[np.ix_(self.event_of_term, self.event_of_term)])


@dataclass(frozen=True, eq=False)
class LossIndicators:
    links: list[_OnOneLink]

    def mean(self) -> Array:
        return np.asarray(math.prod(link.mean() for link in self.links))

    def products(self) -> Array:
        """E[g g'] for the vector g of indicators."""
        products = self.links[0].products()
        for link in self.links[1:]:
            products *= link.products()
        return products


def loss_indicators(
    problem: Problem, rows: Index, dropouts: Index, *, buffered: bool = True
) -> LossIndicators:
    """That of each row's offset or, where `dropouts` names a column of Lambda, of that gain.

    Without `buffered` an offset passes like a noise gain, as it does under TP1.
    """
    steps, inputs = np.divmod(rows, problem.plant.inputs)
    sources, source_links = np.divmod(dropouts, len(problem.links))
    streamed = steps < problem.interval  # later steps are costed as if delivered
    has_buffer = buffered and problem.protocol == "tp2"
    slots, links = np.arange(problem.horizon), []
    for number, link in enumerate(problem.links):
        # The slots of this link that each term depends on. -1 is none.
        own = np.where(streamed & (problem.link_of_input[inputs] == number), steps, -1)
        fed_back = np.where(source_links == number, sources, -1)
        negated = (own >= 0) & (dropouts == NO_DROPOUT) & has_buffer
        key = np.ravel_multi_index((own + 1, fed_back + 1, negated), (len(slots) + 1,) * 2 + (2,))
        _, first, event_of_term = np.unique(key, return_index=True, return_inverse=True)
        own, fed_back, negated = own[first, None], fed_back[first, None], negated[first]
        all_arrive = np.where((slots == own) | (slots == fed_back), DELIVERED, 0)
        # A buffered offset is applied unless every packet so far was lost.
        all_lost = np.where(slots <= own, LOST, 0)
        events = np.where(negated[:, None], all_lost, all_arrive).astype(np.int8)
        links.append(_OnOneLink(link.losses, events, negated, event_of_term))
    return LossIndicators(links)


def row_indicators(problem: Problem, *, buffered: bool) -> LossIndicators:
    """The diagonal of G if `buffered`, else that of S."""
    rows = np.arange(problem.horizon * problem.plant.inputs)
    return loss_indicators(problem, rows, np.full_like(rows, NO_DROPOUT), buffered=buffered)
