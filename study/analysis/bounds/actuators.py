"""What the links add to the lower bound where several actuators drive one plant.

They hear each piece of news at different times, and those that have heard can act for those that
have not. Let the mode be the set S of those that have had a packet since the news. It only grows.
With Y_S the mean of X over the next step's set, news e costs e'X_S e from a step on, where

    X_S = Q + A' Y_S inv(I + G_S Y_S) A,      G_S = B_S inv(R_S) B_S'

This is the Riccati equation of a Markov jump linear system whose mode is known. A real controller
knows less, so it does no better. A link's hidden state is part of the mode. Under exact timing a
step is cut into pieces, in each of which the continuous equation gives a map of the same form.
The passes start from LQR's P and only rise, so each gives a true lower bound.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from lossyloop.actuator.buffer import Mask, Steps
from lossyloop.channel.link import ROUNDING, LinkModel
from lossyloop.controller.quadratic import diagonalise
from lossyloop.controller.stability.arrivals import visited_losses
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.study.analysis.bounds.costly_modes import discounted_cost
from lossyloop.study.analysis.bounds.within_step import Route, common_edges

# Work is counted in modes times states cubed.
_LARGEST_PASS = 2**10 * 32**3  # ten actuators on a plant of 32 states
_MOST_WORK = 100 * _LARGEST_PASS
_LEAST_SIZE = 20  # a smaller matrix takes about as long
_MOST_PASSES = 10_000
_SETTLED, _DIVERGED = 1e-9, 1e12

GROUPED = "the actuators are so many that the losses of only a few links count at a time"
BURSTS_AND_JITTER = "on a link with bursts of losses, every packet counts as the quickest"
UNSETTLED = "its sum over very long outages was cut short"


class Hearing(NamedTuple):
    """When an actuator first has a packet since the news, as a Markov chain that varies in time.

    The last step's pieces repeat for ever.
    """

    first: Array  # the chance of each state, before the news
    transitions: Array  # (step, piece, state, state), as the piece begins
    has_heard: Mask  # (step, piece, state)

    @classmethod
    def of(cls, views: Sequence[LinkModel], steps: int) -> "Hearing":
        """`views` has the link in whole steps, as it is at the end of each piece."""
        law = visited_losses(views[-1])
        ages = np.arange(steps)
        # The share of the packets that are in time, by (age, piece).
        within = np.array(
            [v.lag_chances.cumsum()[np.minimum(ages, v.longest_lag)] for v in views]
        ).T
        if law.independent:
            delivery = views[-1].markov_losses.mean_delivery
            hazards = _hazards(np.clip(1 - delivery * within, 0, 1))
            if np.isin(hazards, (0, 1)).all():
                return cls.surely(np.maximum.accumulate(hazards.ravel()).reshape(within.shape) > 0)
            stay = (1 - hazards)[:, :, None, None]
        else:
            # Each packet counts from the piece in which the quickest would come.
            quickest = int(np.argmax(within.ravel() > 0))
            pieces = np.arange(within.size).reshape(within.shape) - quickest
            is_due = (pieces >= 0) & (pieces % len(views) == 0)
            lose = law.transition * (1 - law.delivery)
            stay = np.where(is_due[:, :, None, None], lose, np.eye(len(lose)))
        transitions = np.pad(stay, ((0, 0), (0, 0), (0, 1), (0, 1)))
        transitions[..., -1] = 1 - transitions.sum(axis=-1)
        first = np.r_[law.stationary, 0.0]
        has_heard = np.broadcast_to(np.arange(len(first)) == len(first) - 1, transitions.shape[:-1])
        return cls(first, transitions, has_heard)

    @classmethod
    def surely(cls, has_heard: Mask) -> "Hearing":
        """`has_heard` is (step, piece)."""
        return cls(np.ones(1), np.ones((*has_heard.shape, 1, 1)), has_heard[:, :, None])

    def at_the_earliest(self) -> "Hearing":
        """As if no packet were lost or slow. It has a single state."""
        chances, may_have_heard = self.first, np.zeros(self.has_heard.shape[:2], bool)
        for time in np.ndindex(may_have_heard.shape):
            chances = chances @ self.transitions[time]
            may_have_heard[time] = chances[self.has_heard[time]].any()
        return Hearing.surely(may_have_heard)


def _hazards(misses: Array) -> Array:
    """The chance of first hearing in each (step, piece), from that of a packet's not being in."""
    # The packets of all ages are on their way at once. Dividing age by age avoids an underflow.

    before = np.c_[np.r_[1.0, misses[:-1, -1]], misses[:, :-1]]
    ratios = np.divide(misses, before, out=np.zeros_like(misses), where=before > 0)
    return np.asarray(np.clip(1 - np.cumprod(ratios, axis=0), 0, 1))


class _Flow(NamedTuple):
    """A piece of a step takes the cost-to-go Y to H + F' Y inv(I + G Y) F, in each mode."""

    F: Array
    G: Array
    H: Array

    def back(self, Y: Array) -> Array:
        closed = np.linalg.solve(np.eye(Y.shape[-1]) + self.G @ Y, self.F)
        X = self.H + self.F.mT @ Y @ closed
        return np.asarray(X + X.mT) / 2

    def doubled(self) -> "_Flow":
        inverse = np.linalg.inv(np.eye(self.G.shape[-1]) + self.G @ self.H)
        G = self.G + self.F @ inverse @ self.G @ self.F.mT
        return _Flow(self.F @ inverse @ self.F, (G + G.mT) / 2, self.back(self.H))


@dataclass(frozen=True, eq=False)
class CoupledActuators:
    """An LQR problem and its P. If it is continuous, its unit of time is the step."""

    A: Array
    B: Array
    Q: Array
    R: Array
    P: Array
    inputs: Sequence[Steps]  # of each actuator
    is_continuous: bool
    sampled: tuple[Array, Array]  # A and B of a whole step

    @classmethod
    def of(
        cls,
        plant: LinearPlant,
        Q: Array,
        R: Array,
        P: Array,
        states: Steps,
        inputs: Sequence[Steps],
        *,
        is_exact: bool,
    ) -> "CoupledActuators":
        """On these of a plant's states, with these inputs for each actuator."""
        columns = np.concatenate(inputs)
        own, driven = np.ix_(states, states), np.ix_(states, columns)
        A, B = plant.A, plant.B
        if is_exact:
            A, B = (each * (plant.dt or 1) for each in plant.matrices(continuous=True))
        inputs = np.split(np.arange(len(columns)), np.cumsum([len(each) for each in inputs])[:-1])
        R, sampled = R[np.ix_(columns, columns)], (plant.A[own], plant.B[driven])
        return cls(A[own], B[driven], Q[own], R, P[own], inputs, is_exact, sampled)

    def added_cost(
        self, routes: Sequence[Route], news: Array, terms: float
    ) -> tuple[float, set[str]]:
        """tr((Y_none - P) N) for news of covariance N, and why that may be loose.

        No outage counts for much more than `terms` steps.
        """
        if np.sum(self.P * news) <= 0:
            return 0.0, set()
        if self._needs_a_dead_link(routes, news):
            return math.inf, set()
        edges = common_edges(routes) if self.is_continuous else [0.0, 1.0]
        views = [[route.last] for route in routes]
        if self.is_continuous:
            views = [[route.at(end - 4 * ROUNDING) for end in edges[1:]] for route in routes]
        steps = max(view.longest_lag for each in views for view in each) + 2
        hearings = [Hearing.of(each, steps) for each in views]
        caveats = set()
        for route, hearing in zip(routes, hearings, strict=True):
            varies = route.last.overtaking or (self.is_continuous and route.last.jitter)
            if len(hearing.first) > 2 and varies:
                caveats.add(BURSTS_AND_JITTER)
        pieces = len(edges) - 1
        groups = self._groups([len(each.first) for each in hearings], pieces, steps)
        earliest = [each.at_the_earliest() for each in hearings] if len(groups) > 1 else hearings
        excesses = []
        for group in groups:
            counted = [(hearings if n in group else earliest)[n] for n in range(len(routes))]
            work = (
                len(groups) * math.prod(len(each.first) for each in counted) * self._work * pieces
            )
            passes = int(min(_MOST_WORK / work, _MOST_PASSES / pieces, terms))
            with np.errstate(all="ignore"):
                excess, is_settled = self._excess(counted, edges, news, passes)
            if excess is None:
                return math.inf, set()
            excesses.append(excess)
            if not is_settled:
                caveats.add(UNSETTLED)
        if len(groups) > 1:
            caveats.add(GROUPED)
        return _best_of(excesses, news), caveats

    def _needs_a_dead_link(self, routes: Sequence[Route], news: Array) -> bool:
        """The passes might then rise too slowly to show that the cost is infinite."""
        (A, B), is_live = self.sampled, np.zeros(len(self.R), bool)
        for inputs, route in zip(self.inputs, routes, strict=True):
            is_live[inputs] = route.last.effective_losses.mean_delivery > 0
        if is_live.all():
            return False
        return math.isinf(discounted_cost(A, B * is_live, self.Q, self.R, news)[0])

    @property
    def _work(self) -> int:
        """Of one mode in one piece."""
        return max(len(self.A), _LEAST_SIZE) ** 3

    def _groups(self, sizes: list[int], pieces: int, steps: int) -> list[range]:
        """As few runs of actuators as can be worked out. `sizes` count their chains' states."""
        work = self._work * pieces * max(steps / 50, 1)
        for length in range(len(sizes), 1, -1):
            starts = range(0, len(sizes), length)
            modes = sum(math.prod(sizes[start : start + length]) for start in starts)
            if modes * work <= _LARGEST_PASS * min(len(starts), 3):
                break
        return [range(start, start + length) for start in starts]

    def _excess(
        self, hearings: list[Hearing], edges: list[float], news: Array, passes: int
    ) -> tuple[Array | None, bool]:
        """Y_none - P, or None if its cost is infinite; and whether the passes have settled."""
        sizes = [len(each.first) for each in hearings]
        first = np.array([math.prod(each) for each in product(*(h.first for h in hearings))])
        lengths = [end - start for start, end in pairwise(edges)]
        flows: dict[tuple[int, bytes], _Flow] = {}

        def back(Y: Array, step: int) -> Array:
            """From the mean cost-to-go at a step's end to that at its start."""
            for piece in reversed(range(len(lengths))):
                has_heard = [each.has_heard[step, piece] for each in hearings]
                key = piece, np.concatenate(has_heard).tobytes()
                if key not in flows:
                    flows[key] = self._flow(np.array(list(product(*has_heard))), lengths[piece])
                Y = flows[key].back(Y)
                for number, each in enumerate(hearings):
                    if sizes[number] > 1:
                        by_state = Y.reshape(math.prod(sizes[:number]), sizes[number], -1)
                        Y = (each.transitions[step, piece] @ by_state).reshape(Y.shape)
            return Y

        Y = np.tile(self.P, (len(first), 1, 1))
        cost = floor = float(np.sum(self.P * news))
        is_settled = False
        for count in range(passes):
            Y = back(Y, -1)
            before, cost = cost, float(np.sum(np.tensordot(first, Y, 1) * news))
            if not cost <= _DIVERGED * floor:
                return None, True
            # News may need a step for each state before it reaches an input.
            if is_settled := count >= min(len(self.A), 20) and cost - before <= _SETTLED * cost:
                break
        for step in reversed(range(len(hearings[0].transitions))):
            Y = back(Y, step)
        excess = np.tensordot(first, Y, 1) - self.P
        return (excess if np.isfinite(excess).all() else None), is_settled

    def _flow(self, has_heard: Mask, length: float) -> _Flow:
        """`has_heard` is (mode, actuator)."""
        acts = np.zeros((len(has_heard), len(self.R)))
        for heard, inputs in zip(has_heard.T, self.inputs, strict=True):
            acts[:, inputs] = heard[:, None]
        B = self.B * acts[:, None]
        R = self.R * acts[:, None] * acts[:, :, None] + np.eye(len(self.R)) * (1 - acts[:, None])
        G = B @ np.linalg.solve(R, B.mT)
        if not self.is_continuous:
            return _Flow(np.broadcast_to(self.A, G.shape), G, self.Q)
        return _continuous_flow(self.A * length, G * length, self.Q * length, self.P)


def _continuous_flow(A: Array, G: Array, Q: Array, P: Array) -> _Flow:
    """Over a unit of time: by the Hamiltonian's exponential over a short one, and then doubling."""
    from scipy.linalg import expm

    units = np.sqrt(np.where(np.diag(P) > 0, np.diag(P), 1.0))  # in which P has a unit diagonal
    squares, ratios, size = np.outer(units, units), np.outer(units, 1 / units), len(A)
    A, Q = np.broadcast_to(A * ratios, G.shape), np.broadcast_to(Q / squares, G.shape)
    hamiltonian = np.block([[A, -G * squares], [-Q, -A.mT]])
    doublings = math.ceil(math.log2(max(abs(hamiltonian).sum(axis=-1).max(), 1)))
    E = expm(hamiltonian / 2**doublings)
    inverse = np.linalg.inv(E[:, size:, size:])
    flow = _Flow(inverse.mT, -E[:, :size, size:] @ inverse, -inverse @ E[:, size:, :size])
    for _ in range(doublings):
        flow = flow.doubled()
    return _Flow(flow.F / ratios, flow.G / squares, flow.H * squares)


def _best_of(excesses: list[Array], news: Array) -> float:
    """Each excess is at most the true one. So each independent part of the news takes its best."""
    basis, variances = diagonalise(news)
    root = np.linalg.inv(basis).T * np.sqrt(variances)
    whitened = [root.T @ excess @ root for excess in excesses]
    # These parts tell the groups apart as far as they are hurt by different news.
    _, parts = np.linalg.eigh(np.tensordot(np.arange(1, len(whitened) + 1), whitened, 1))
    costs = np.einsum("ij,gik,kj->gj", parts, whitened, parts, optimize=True)
    return float(max(costs.max(axis=0).sum(), 0))


def independent_parts(
    A: Array, B: Array, Q: Array, R: Array, inputs: Sequence[Steps]
) -> list[tuple[Steps, list[int]]]:
    """The states and the actuators of each part of the plant that has a cost of its own."""
    from scipy.sparse.csgraph import connected_components

    coupled = np.block([[(A != 0) | (Q != 0), B != 0], [B.T != 0, R != 0]])
    for own in inputs:
        coupled[np.ix_(len(A) + own, len(A) + own)] = True
    _, labels = connected_components(coupled, directed=False)
    parts: dict[int, list[int]] = {}
    for number, own in enumerate(inputs):
        parts.setdefault(int(labels[len(A) + own[0]]), []).append(number)
    return [(np.flatnonzero(labels[: len(A)] == label), each) for label, each in parts.items()]
