"""Long-run average costs that no controller can beat on a link, even without an input bound.

With P and K from the LQR problem and M = K'(R + B'PB)K, the limit for any protocol is

    tr(P W) + sum over k >= 1 of Pr(the last k packets were lost) * tr(M A^(k-1) W A^(k-1)')
"""

import math

import numpy as np
from numpy.typing import NDArray

from lossyloop.channel.laws import MarkovLoss, Mask, TraceLoss, bernoulli
from lossyloop.controller.riccati import riccati
from lossyloop.plant.model import Array
from lossyloop.scenario.resolved import Scenario

_DOUBLINGS = 40
_TP1_ITERATIONS = 20_000


def limits(scenario: Scenario, warmup: int = 0) -> dict[str, float]:
    """`cost_limit` and, under TP1 with independent losses, `tp1_cost_limit`."""
    link = scenario.link
    regulator = Regulator(scenario)
    if isinstance(link.losses, TraceLoss):
        pattern = link.losses.pattern & (link.punctuality > 0)
        found = {"cost_limit": regulator.trace_limit(pattern, warmup, scenario.steps)}
    else:
        found = {"cost_limit": regulator.limit(link.effective_losses)}
    unbuffered = scenario.problem.protocol == "tp1" and not scenario.kind.packetised
    if unbuffered and link.losses.independent:
        found["tp1_cost_limit"] = regulator.tp1_limit(link.effective_losses.mean_delivery)
    return found


class Regulator:
    def __init__(self, scenario: Scenario) -> None:
        A = scenario.plant.A
        B = scenario.plant.B
        self._A = A
        self._B = B
        self._Q = scenario.weight("Q")
        self._R = scenario.weight("R")
        self._W = scenario.noise.covariance
        P = riccati(A, B, self._Q, self._R)
        self._solvable = P is not None
        if P is None:
            self._floor, self._P = _discounted_cost(A, B, self._Q, self._R, self._W)
        else:
            self._floor = float(np.sum(P * self._W))
            self._P = P
        self._M = _saving(A, B, self._P, self._R)

    def limit(self, losses: MarkovLoss, terms: float = math.inf) -> float:
        """Each pass doubles the number of terms summed, for every state of the channel.

        With `terms`, it stops at the first pass that has summed as many.
        """
        lose = (1 - losses.delivery)[:, None] * losses.transition
        # spread[s] sums Pr(k packets lost, from state s) * A^(k-1) W A^(k-1)'.
        spread = lose.sum(axis=1)[:, None, None] * self._W
        flow = self._A
        extra = 0.0
        with np.errstate(all="ignore"):
            for doubling in range(_DOUBLINGS):
                # Their product matters, so neither factor may overflow or vanish alone.
                scale = float(lose.max())
                if scale:
                    lose = lose / scale
                    flow = flow * math.sqrt(scale)
                spread = spread + flow @ np.tensordot(lose, spread, 1) @ flow.T
                lose = lose @ lose
                flow = flow @ flow
                mean_spread = np.tensordot(losses.stationary, spread, 1)
                previous = extra
                extra = float(np.sum(mean_spread * self._M))
                if not math.isfinite(extra):
                    break
                # Noise may need a step for each of 500 states before it reaches the cost.
                settled = doubling > 8 and extra - previous <= 1e-13 * (extra + self._floor)
                if settled or 2 ** (doubling + 1) >= terms or not lose.any() or not flow.any():
                    return self._floor + extra
        return math.inf

    def trace_limit(self, pattern: Mask, warmup: int, steps: int) -> float:
        """Over the counted steps of a run that replays the pattern from its start.

        M prices all that unheard noise will cost. So the part that falls due after the last step
        is taken off, and the part that the warm-up leaves unpaid is added.
        """
        if not pattern.any():
            return self.limit(bernoulli(0))
        period = len(pattern)
        # The second replay stands for all later ones.
        places = np.arange(min(steps, 2 * period))
        ages = places - np.maximum.accumulate(places * pattern[places % period])

        def visits(end: int) -> NDArray[np.intp]:
            """How often each place comes up before step `end`."""
            repeats = np.maximum((end - 1 - places) // period + 1, 0)
            return np.where(places < period, places < end, repeats)

        def by_age(first: int, end: int) -> Array:
            """Entry k counts the steps in that range whose last k + 1 packets were lost."""
            counts = np.bincount(ages, visits(end) - visits(first))
            return np.asarray(np.cumsum(counts[::-1])[::-1][1:], float)

        counted = by_age(warmup, steps)
        carried = by_age(warmup - 1, warmup) - by_age(steps - 1, steps)
        extra = 0.0
        spread = self._W
        with np.errstate(all="ignore"):
            for count, sign in zip(counted, carried, strict=True):
                following = self._A @ spread @ self._A.T
                if count or sign:
                    extra += float(np.sum(count * spread * self._M + sign * following * self._P))
                spread = following
        total = self._floor + extra / (steps - warmup)
        return total if math.isfinite(total) else math.inf

    def tp1_limit(self, delivery: float) -> float:
        """tr(P W) for the Riccati equation whose gain term is multiplied by the delivery."""
        A = self._A
        B = self._B
        P = self._P
        if not delivery:
            return self.limit(bernoulli(0))
        if not self._solvable:
            return self._floor
        with np.errstate(all="ignore"):
            for _ in range(_TP1_ITERATIONS):
                following = self._Q + A.T @ P @ A - delivery * _saving(A, B, P, self._R)
                change = abs(following - P).max()
                P = (following + following.T) / 2
                if not abs(P).max() < 1e100:
                    return math.inf
                if change <= 1e-13 * abs(P).max():
                    break
        return float(np.sum(P * self._W))  # the iterates rise, so each is a true lower bound


def lqr_gain(A: Array, B: Array, P: Array, R: Array) -> Array:
    """K = inv(R + B'PB) B'PA. The inputs are scaled first, or one in tiny units would be lost."""
    curvature = R + B.T @ P @ B
    scale = np.sqrt(np.diag(curvature))[:, None]
    scaled = np.linalg.lstsq(curvature / scale / scale.T, B.T @ P @ A / scale)[0]
    return np.asarray(scaled / scale)


def _saving(A: Array, B: Array, P: Array, R: Array) -> Array:
    """M = A'PB inv(R + B'PB) B'PA."""
    return np.asarray((B.T @ P @ A).T @ lqr_gain(A, B, P, R))


def _discounted_cost(A: Array, B: Array, Q: Array, R: Array, W: Array) -> tuple[float, Array]:
    """For a costly mode that is out of reach: the cost is finite only if no noise enters it."""
    costs = []
    P = None
    for discount in (1e-6, 1e-9):
        shrink = math.sqrt(1 - discount)
        P = riccati(A * shrink, B * shrink, Q, R)
        if P is None:
            return math.inf, np.zeros_like(A)
        costs.append(float(np.sum(P * W)))
    assert P is not None
    if costs[1] <= 2 * costs[0]:
        return costs[0], P
    return math.inf, P
