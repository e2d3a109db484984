"""The state of a link on each path, in a form that can be cloned. Paths are on axis 0."""

import numpy as np

from lossyloop.channel.exact import ExactSensorLink, overtakes
from lossyloop.channel.laws import MarkovLoss, Mask, bernoulli
from lossyloop.channel.link import LinkModel, Slot, Steps
from lossyloop.plant.model import Array

_LEAST_CHANCE = 1e-300
_DRAWS = 5  # uniform numbers for a slot: four for its timing, and one for its ACK


class LinkState:
    """A path holds the law of the hidden state, given its losses so far, not the state itself.

    The losses have the same law either way, and so a rare change of state need never be drawn.
    A record is replayed from its start on all paths, as in a run.

    This is the forward filter of a hidden Markov model. With the beliefs b, (path, state), the
    likelihoods l of the packet's outcome and the transition matrix T: b <- (b * l / sum(b * l)) T.
    """

    def __init__(self, model: LinkModel, paths: int) -> None:
        self.model = model
        # The losses that chance adds to those of a record.
        self._law = model.losses if isinstance(model.losses, MarkovLoss) else bernoulli(1.0)
        self._beliefs = np.tile(self._law.stationary, (paths, 1))
        self._positions = np.zeros(paths, np.int64)
        # The draws that time the next packets, as far as they could overtake a measurement.
        ahead = model.overtaking if isinstance(model, ExactSensorLink) else 0
        self._next_draws = np.full((paths, ahead, _DRAWS), np.nan)

    @property
    def state(self) -> tuple[Array, Steps, Array]:
        return self._beliefs, self._positions, self._next_draws

    def stagger(self, paths: Mask, rng: np.random.Generator) -> None:
        """Start some paths at places of their own in the record, so that they meet all of it."""
        self._positions[paths] = rng.integers(self.model.period, size=paths.sum())

    def loss_chances(self) -> Array:
        """Of the next packet."""
        chances = self._beliefs @ (1 - self._law.delivery)
        return np.where(self.model.recorded_delivery(self._positions), chances, 1.0)

    def advance(self, lost: Mask, rng: np.random.Generator) -> Slot:
        law = self._law
        if len(law.delivery) > 1:
            likelihoods = np.where(lost[:, None], 1 - law.delivery, law.delivery)
            # A loss that the record dictates says nothing of the hidden state.
            likelihoods[~self.model.recorded_delivery(self._positions)] = 1.0
            beliefs = self._beliefs * likelihoods
            self._beliefs = (beliefs / beliefs.sum(axis=1, keepdims=True)) @ law.transition
        draws = rng.random((_DRAWS, len(lost)))
        if self._next_draws.size:
            slot = self._unless_overtaken(~lost, draws, rng)
        else:
            slot = self.model.slot_of(~lost, draws[:4], draws[4], self._positions)
        self._positions = self._positions + 1
        return slot

    def _unless_overtaken(self, carried: Mask, newest: Array, rng: np.random.Generator) -> Slot:
        """The later packets' random losses are not drawn yet, so they count as delivered. That
        drops a few more measurements than a run does, and never fewer.
        """
        ahead = self._next_draws
        if np.isnan(ahead[0, 0, 0]):
            ahead[:] = rng.random(ahead.shape)
        draws = np.concatenate([ahead, newest.T[:, None]], axis=1).T  # (draw, packet, path)
        ahead[:] = draws.T[:, 1:]
        steps = np.arange(draws.shape[1])[:, None]
        positions = self._positions + steps
        slot = self.model.slot_of(carried, draws[:4, 0], draws[4, 0], self._positions)
        later = self.model.slot_of(
            self.model.recorded_delivery(positions), draws[:4], draws[4], positions
        )
        return slot._replace(carried=slot.carried & ~overtakes(later, steps, slot).any(axis=0))

    def outage_log_chances(self, lengths: Steps, table: Array, paths: Steps | slice) -> Array:
        """(path, length): that so many next packets are all lost. `table` is `outage_table`'s.

        One row stands for all paths where they do not differ.
        """
        if self.model.is_replayed:
            ahead = self._positions[0] + np.arange(table.shape[1])
            certain = np.logical_and.accumulate(~self.model.recorded_delivery(ahead)).sum()
            lengths = np.maximum(lengths - certain, 0)
        beliefs = self._beliefs[paths] if len(table) > 1 else np.ones((1, 1))
        return np.asarray(np.log(np.maximum(beliefs @ table[:, lengths], _LEAST_CHANCE)))


def outage_table(model: LinkModel, longest: int) -> Array:
    """(hidden state, length): the chance that so many packets in a row are lost or too late."""
    return model.effective_losses.outage_chances(np.ones(longest)).T
