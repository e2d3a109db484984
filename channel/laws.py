"""Loss laws: which slots carry a packet, and the probability of any pattern of losses."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

BLOCK = 128  # slots drawn at a time
DELIVERED, LOST = 1, 2  # what an event asks of a slot, or 0; two demands combine by bitwise or


@dataclass(frozen=True, eq=False)
class MarkovLoss:
    """A hidden Markov channel that starts from its stationary law and moves once a step."""

    delivery: Array
    transition: Array
    stationary: Array

    @property
    def mean_delivery(self) -> float:
        return min(float(self.stationary @ self.delivery), 1.0)

    @property
    def independent(self) -> bool:
        visited = self.stationary > 0
        memoryless = np.allclose(self.transition[visited], self.stationary, rtol=0, atol=1e-12)
        return bool(memoryless or np.ptp(self.delivery[visited]) == 0)

    @property
    def loss_transition(self) -> Array:
        """Entry (i, j): the chance, in state i, of a loss and then a move to state j."""
        return (1 - self.delivery)[:, None] * self.transition

    def extend_outage(self, chances: Array, in_time: float | Array = 1.0) -> Array:
        """s(k+1) = (1 - in_time * delivery) * (transition s(k)), with states on the last axis.

        s_i(k) is the chance that k packets in a row fail, if the first is sent in state i. A
        delivered packet fails too, unless it is in time. This is the backward recursion of a
        hidden Markov model.
        """
        return np.asarray((1 - in_time * self.delivery) * (chances @ self.transition.T))

    def outage_chances(self, in_time: Array) -> Array:
        """s(0) to s(len(in_time)) of `extend_outage`, as (length, state). s(0) is 1.

        `in_time` has a chance for each packet, the newest first. Ones count only the losses.
        """
        chances = np.ones((len(in_time) + 1, len(self.delivery)))
        for length, share in enumerate(in_time):
            chances[length + 1] = self.extend_outage(chances[length], share)
        return chances

    def thinned(self, survival: float) -> Self:
        """This law followed by independent losses."""
        return replace(self, delivery=self.delivery * survival)

    def blocks(self, rng: np.random.Generator) -> Iterator[Mask]:
        """Endless blocks of outcomes. All laws draw alike, so one seed couples them."""
        thresholds = np.cumsum(self.transition, axis=1)[:, :-1]
        state = int(np.searchsorted(np.cumsum(self.stationary)[:-1], rng.random(), side="right"))
        while True:
            draws, moves = rng.random((2, BLOCK))
            if len(self.delivery) == 1:
                yield draws < self.delivery[0]
                continue
            states = []
            for successors in (moves[:, None, None] >= thresholds).sum(axis=2).tolist():
                states.append(state)
                state = successors[state]
            yield draws < self.delivery[states]

    def probability(self, events: NDArray[np.int8]) -> Array:
        """The chance of each event: a demand (0, DELIVERED, LOST) per slot on the last axis."""
        chance = np.stack([self.delivery**0, self.delivery, 1 - self.delivery, 0 * self.delivery])
        belief = self.stationary
        for demands in np.moveaxis(events, -1, 0):
            belief = (belief * chance[demands]) @ self.transition
        return np.asarray(belief.sum(axis=-1))


def bernoulli(delivery: float) -> MarkovLoss:
    return MarkovLoss(np.array([delivery], dtype=float), np.ones((1, 1)), np.ones(1))


def gilbert_elliott(
    delivery_good: float, delivery_bad: float, good_to_bad: float, bad_to_good: float
) -> MarkovLoss:
    return MarkovLoss(
        np.array([delivery_good, delivery_bad], dtype=float),
        np.array([[1 - good_to_bad, good_to_bad], [bad_to_good, 1 - bad_to_good]], dtype=float),
        np.array([bad_to_good, good_to_bad]) / (good_to_bad + bad_to_good),
    )


@dataclass(frozen=True, eq=False)
class TraceLoss:
    """A recorded pattern, repeated when it runs out."""

    pattern: Mask

    @property
    def mean_delivery(self) -> float:
        return float(self.pattern.mean())

    @property
    def independent(self) -> bool:
        return bool(self.pattern.all())

    def blocks(self, rng: np.random.Generator) -> Iterator[Mask]:
        start = 0
        while True:
            yield self.pattern[np.arange(start, start + BLOCK) % len(self.pattern)]
            start += BLOCK


LossLaw = MarkovLoss | TraceLoss
