"""Which packet a receiver takes in each step, as a hidden Markov chain."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from lossyloop.channel.laws import MarkovLoss, TraceLoss, bernoulli
from lossyloop.channel.link import LinkModel
from lossyloop.controller.stability.jump_system import NoFigure
from lossyloop.plant.model import Array

_WIDEST_SPREAD = 8  # steps between the shortest and the longest lag
_LONGEST_CYCLE = 1000  # steps
_MOST_HIDDEN, _MOST_OUTCOMES, _MOST_CHANCES = 64, 512, 10**6

Lag = int | None  # of the packet that is taken; None if there is none
Lags = tuple[Lag, ...]  # one for each link


class Arrivals(NamedTuple):
    """On one link. The chain may vary over a cycle of steps, which begins with step 0."""

    chances: dict[Lag, Array]  # of each outcome, as (step of the cycle, hidden state)
    transitions: Array  # (step of the cycle, hidden state, next one)
    stationary: Array

    @classmethod
    def at_fixed_lag(cls, losses: MarkovLoss, lag: int) -> "Arrivals":
        delivery = losses.delivery[None]
        return cls({lag: delivery, None: 1 - delivery}, losses.transition[None], losses.stationary)

    @classmethod
    def clock(cls, cycle: int) -> "Arrivals":
        """Its outcome is the step of the cycle."""
        chances: dict[Lag, Array] = dict(enumerate(np.eye(cycle)[:, :, None]))
        return cls(chances, np.ones((cycle, 1, 1)), np.ones(1))

    @property
    def lags(self) -> list[int]:
        return [lag for lag in self.chances if lag is not None]

    @property
    def may_miss(self) -> bool:
        return bool(self.chances[None].any())


class JointArrivals(NamedTuple):
    """The same for independent links together. No outcome is impossible."""

    chances: dict[Lags, Array]
    transitions: Array
    stationary: Array


def together(links: Sequence[Arrivals]) -> JointArrivals:
    cycle = math.lcm(*(len(link.transitions) for link in links))
    require_short_cycle(cycle)
    hidden = math.prod(len(link.stationary) for link in links)
    if len(links) > 2 and hidden > _MOST_HIDDEN:
        raise NoFigure("too many links have bursts of losses, or a delay that varies")
    chances: dict[Lags, Array] = {(): np.ones((cycle, 1))}
    transitions, stationary = np.ones((cycle, 1, 1)), np.ones(1)
    for link in links:
        steps = np.arange(cycle) % len(link.transitions)
        chances = {
            (*lags, lag): both
            for (lags, before), (lag, own) in product(chances.items(), link.chances.items())
            if (both := (before[:, :, None] * own[steps, None]).reshape(cycle, -1)).any()
        }
        if len(chances) > _MOST_OUTCOMES or len(chances) * cycle * hidden > _MOST_CHANCES:
            raise NoFigure("a step can go in too many ways on so many links")
        stationary = np.outer(stationary, link.stationary).ravel()
        transitions = np.einsum("tij,tkl->tikjl", transitions, link.transitions[steps])
        transitions = transitions.reshape(cycle, len(stationary), -1)
    return JointArrivals(chances, transitions, stationary)


def require_short_cycle(cycle: int) -> None:
    if cycle > _LONGEST_CYCLE:
        raise NoFigure(
            f"the periods, turns and records repeat only after {cycle:,} steps, which is over "
            f"{_LONGEST_CYCLE:,}"
        )


def periodic_arrivals(
    link: LinkModel,
    packets: str,
    period: int = 1,
    phase: int = 0,
    turns: Sequence[bool] = (True,),
) -> Arrivals:
    """Of packets that leave every `period` steps from `phase` on, in their `turns`.

    A hidden state is that of the link, and the lag of the packet that is due.
    """
    if period == 1 and all(turns) and not link.is_replayed:
        return arrivals_of(link, packets)
    lags = range(link.shortest_lag, link.longest_lag + 1)
    if len(lags) > (min(period, _WIDEST_SPREAD + 1) if link.delays is None else 1):
        raise varying_delay(link, packets)
    count = math.lcm(link.period, len(turns))
    require_short_cycle(cycle := count * period)
    law = bernoulli(1) if isinstance(link.losses, TraceLoss) else link.losses
    law = visited_losses(LinkModel(law))
    shares = link.lag_chances[lags] / (link.lag_chances.sum() or 1) if len(lags) > 1 else np.ones(1)
    positions, possible = np.arange(count), np.flatnonzero(shares)
    in_time = link.arrived_within(positions, link.longest_lag) * np.resize(turns, count)
    sent_at, hidden = phase + period * positions, len(law.delivery) * len(possible)
    chances: dict[Lag, Array] = {}
    for index in possible:
        chances[lags[index]] = own = np.zeros((cycle, hidden))
        delivery = np.outer(law.delivery, possible == index).ravel()
        own[(sent_at + lags[index]) % cycle] = np.outer(in_time, delivery)
    chances[None] = 1 - np.sum(list(chances.values()), axis=0)
    transitions = np.tile(np.eye(hidden), (cycle, 1, 1))
    next_lag = np.tile(shares[possible], (len(possible), 1))
    transitions[(sent_at + lags[-1]) % cycle] = np.kron(law.transition, next_lag)
    return Arrivals(chances, transitions, np.outer(law.stationary, shares[possible]).ravel())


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
    chances = {lag: np.array([[each == lag for each in taken]], float) for lag in (*ages, None)}
    return Arrivals(chances, transition[np.ix_(visited, visited)][None], stationary[visited])
