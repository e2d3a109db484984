"""Moments of the 0/1 factors through which the link passes each term of the policy.

The applied input is G eta + S (Theta e + Lambda nu). So offset l is multiplied by G_l, a noise
gain of step l by S_l, and the dropout gain (l, i) by S_l nu_i. Each such factor is the indicator
of an event on the loss pattern or, for a buffered offset, of its complement.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lossyloop.channel.laws import DELIVERED, LOST, MarkovLoss
from lossyloop.controller.problem import Problem
from lossyloop.controller.qp.policy import Index
from lossyloop.plant.model import Array

NO_DROPOUT = -1
_ENTRIES_AT_ONCE = 10**7


@dataclass(frozen=True, eq=False)
class LossIndicators:
    losses: MarkovLoss
    events: NDArray[np.int8]
    negated: NDArray[np.bool_]

    def mean(self) -> Array:
        chance = self.losses.probability(self.events)
        return np.where(self.negated, 1 - chance, chance)

    def products(self) -> Array:
        """E[g g'] for the vector g of indicators."""
        joint_entries = self.events.size * len(self.events)
        chunks = np.array_split(self.events, 1 + joint_entries // _ENTRIES_AT_ONCE)
        both = np.vstack([self.losses.probability(part[:, None] | self.events) for part in chunks])
        # Each is constant + sign * the indicator of its event.
        constant = np.where(self.negated, 1.0, 0.0)
        sign = np.where(self.negated, -1.0, 1.0)
        mixed = np.outer(constant, sign * np.diag(both))
        return np.asarray(
            np.outer(constant, constant) + mixed + mixed.T + np.outer(sign, sign) * both
        )


def loss_indicators(
    problem: Problem, steps: Index, dropouts: Index, *, buffered: bool = True
) -> LossIndicators:
    """That of each step's offset or, where `dropouts` names a step, of that dropout gain.

    Without `buffered` an offset passes like a noise gain, as it does under TP1.
    """
    slots = np.arange(problem.horizon)
    streamed = steps < problem.interval  # later steps are costed as if delivered
    own_packet = (slots == steps[:, None]) & streamed[:, None]
    fed_back_packet = slots == dropouts[:, None]
    all_arrive = np.where(own_packet | fed_back_packet, DELIVERED, 0)
    # A buffered offset is applied unless every packet so far was lost.
    all_lost = np.where(slots <= steps[:, None], LOST, 0)
    has_buffer = buffered and problem.protocol == "tp2"
    negated = streamed & (dropouts == NO_DROPOUT) & has_buffer
    events = np.where(negated[:, None], all_lost, all_arrive)
    return LossIndicators(problem.losses, events.astype(np.int8), negated)


def step_indicators(problem: Problem, *, buffered: bool) -> LossIndicators:
    """The diagonal of G if `buffered`, else that of S."""
    steps = np.arange(problem.horizon)
    return loss_indicators(problem, steps, np.full_like(steps, NO_DROPOUT), buffered=buffered)
