"""Which packet a receiver takes in each step, as a hidden Markov chain."""

from typing import NamedTuple

import numpy as np

from lossyloop.channel.laws import MarkovLoss, TraceLoss, bernoulli
from lossyloop.channel.link import LinkModel
from lossyloop.controller.stability.jump_system import NoFigure
from lossyloop.plant.model import Array

_WIDEST_SPREAD = 8  # steps between the shortest and the longest lag

Lag = int | None  # of the packet that is taken; None if there is none


class Arrivals(NamedTuple):
    chances: dict[Lag, Array]  # of each outcome, in each hidden state
    transition: Array
    stationary: Array

    @classmethod
    def at_fixed_lag(cls, losses: MarkovLoss, lag: int) -> "Arrivals":
        chances: dict[Lag, Array] = {lag: losses.delivery, None: 1 - losses.delivery}
        return cls(chances, losses.transition, losses.stationary)

    @property
    def lags(self) -> list[int]:
        return [lag for lag in self.chances if lag is not None]

    @property
    def may_miss(self) -> bool:
        return bool(self.chances[None].any())

    def beside(self, other: "Arrivals") -> tuple[Array, Array]:
        """The transition matrix and the stationary law of two independent links together."""
        transition = np.asarray(np.kron(self.transition, other.transition))
        return transition, np.outer(self.stationary, other.stationary).ravel()


def arrivals_of(link: LinkModel, packets: str) -> Arrivals:
    """The receiver takes the newest packet to arrive, unless it has had a newer one."""
    shortest, longest = link.shortest_lag, link.longest_lag
    if link.delays is not None and (shortest != longest or not link.loses_independently):
        raise NoFigure("the delays replay a recording")
    if isinstance(link.losses, TraceLoss) and not link.losses.independent:
        raise NoFigure(
            f"the link of the {packets} replays a trace (`lossyloop fit` gives a law for it)"
        )
    losses = visited_losses(link)
    if shortest == longest:
        return Arrivals.at_fixed_lag(losses, longest)
    if not losses.independent or longest - shortest > _WIDEST_SPREAD:
        raise varying_delay(link, packets)
    return _overtaking(link.markov_losses.mean_delivery * link.lag_chances, shortest)


def varying_delay(link: LinkModel, packets: str) -> NoFigure:
    return NoFigure(
        f"the delay is not fixed: {packets} come {link.shortest_lag} to {link.longest_lag} "
        "steps late"
    )


def visited_losses(link: LinkModel) -> MarkovLoss:
    """With no hidden state that does not matter or is never visited. A record gives its mean."""
    losses = link.effective_losses
    if losses.independent:
        return bernoulli(losses.mean_delivery)
    visited = np.flatnonzero(losses.stationary > 0)
    transition = losses.transition[np.ix_(visited, visited)]
    return MarkovLoss(losses.delivery[visited], transition, losses.stationary[visited])


def _overtaking(lag_chances: Array, shortest: int) -> Arrivals:
    """For independent packets. A hidden state is the newest one's age, and if it has just come.

    All that is known of the packets after it is that they have not come yet.
    """
    longest = len(lag_chances) - 1
    not_yet = 1 - np.cumsum(lag_chances) + lag_chances
    hazards = np.clip(lag_chances / np.maximum(not_yet, 1e-300), 0, 1)
    ages = range(shortest, longest + 1)
    states = [(age, is_fresh) for age in ages for is_fresh in (True, False)]
    transition = np.zeros((len(states), len(states)))
    for row, (age, _) in zip(transition, states, strict=True):
        none_newer = 1.0
        for lag in range(shortest, age + 1):
            row[states.index((lag, True))] = none_newer * hazards[lag]
            none_newer *= 1 - hazards[lag]
        row[states.index((min(age + 1, longest), False))] = none_newer
    balance = np.vstack([transition.T - np.eye(len(states)), np.ones(len(states))])
    stationary = np.linalg.lstsq(balance, np.eye(len(balance))[-1], rcond=None)[0]
    visited = np.flatnonzero(stationary > 1e-13)
    taken = [states[state][0] if states[state][1] else None for state in visited]
    chances = {lag: np.array([each == lag for each in taken], float) for lag in (*ages, None)}
    return Arrivals(chances, transition[np.ix_(visited, visited)], stationary[visited])
