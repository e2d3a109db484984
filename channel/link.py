"""The link as a whole: a loss law, delay, duplicates, reordering and the ACK path."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lossyloop.channel.laws import BLOCK, LossLaw, MarkovLoss, bernoulli


class Slot(NamedTuple):
    """What befalls one step's packet and its ACK. Times are in steps; 1 is the deadline."""

    carried: bool
    transit: float
    duplicated: bool
    ack_carried: bool
    ack_transit: float


@dataclass(frozen=True, eq=False)
class LinkModel:
    losses: LossLaw
    ack_delivery: float = 1.0
    delay: float = 0.0  # one way, in steps
    jitter: float = 0.0  # a transit is uniform on delay +- jitter, and never negative
    duplicate: float = 0.0
    reorder: float = 0.0  # the chance of being held back for one more step

    @property
    def punctuality(self) -> float:
        """The chance that a packet that is not lost meets its deadline."""
        if not self.jitter:
            return (self.delay < 1) * (1 - self.reorder)
        share = (1 - self.delay + self.jitter) / (2 * self.jitter)
        return min(max(share, 0.0), 1.0) * (1 - self.reorder)

    @property
    def reliable_acks(self) -> bool:
        """Whether the controller learns each packet's fate before its next step."""
        return self.ack_delivery == 1 and 2 * (self.delay + self.jitter) < 1 and not self.reorder

    @property
    def effective_losses(self) -> MarkovLoss:
        """Losses with late packets counted in. A trace stands in by its mean."""
        law = self.losses
        markov = law if isinstance(law, MarkovLoss) else bernoulli(law.mean_delivery)
        return markov.thinned(self.punctuality)

    def slots(
        self, loss: np.random.Generator, ack: np.random.Generator, timing: np.random.Generator
    ) -> Iterator[Slot]:
        """One slot a step, drawn whether or not anything is sent."""
        for carried in self.losses.blocks(loss):
            forward, back, twice, held = timing.random((4, BLOCK))
            there, home = np.maximum(
                self.delay + self.jitter * (2 * np.stack([forward, back]) - 1), 0
            )
            columns = (
                carried,
                there + (held < self.reorder),
                twice < self.duplicate,
                ack.random(BLOCK) < self.ack_delivery,
                home,
            )
            yield from map(Slot, *(column.tolist() for column in columns))
