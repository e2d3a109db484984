"""Long-run average costs that no controller can beat on a link, even without an input bound.

With P and K from the LQR problem and M = K'(R + B'PB)K, the limit for any protocol is

    tr(P W) + sum over k >= 1 of Pr(the last k packets were lost) * tr(M A^(k-1) W A^(k-1)')
"""

import math

import numpy as np

from lossyloop.channel.laws import MarkovLoss, Mask, TraceLoss, bernoulli
from lossyloop.controller.riccati import riccati
from lossyloop.launch.scenario import Scenario
from lossyloop.plant.model import Array

_DOUBLINGS = 40
_TP1_ITERATIONS = 20_000


def limits(scenario: Scenario) -> dict[str, float]:
    """`cost_limit` and, under TP1 with independent losses, `tp1_cost_limit`."""
    link, regulator = scenario.link, Regulator(scenario)
    if isinstance(link.losses, TraceLoss):
        found = {
            "cost_limit": regulator.trace_limit(
                link.losses.pattern[: scenario.steps] & (link.punctuality > 0)
            )
        }
    else:
        found = {"cost_limit": regulator.limit(link.effective_losses)}
    unbuffered = scenario.table["controller"]["protocol"] == "tp1" and not scenario.kind.packetised
    if unbuffered and link.losses.independent:
        found["tp1_cost_limit"] = regulator.tp1_limit(link.effective_losses.mean_delivery)
    return found


class Regulator:
    def __init__(self, scenario: Scenario) -> None:
        self._A, self._B = A, B = scenario.plant.A, scenario.plant.B
        self._Q, self._R = scenario.weight("Q"), scenario.weight("R")
        self._W = scenario.noise.covariance
        self._P = P = riccati(A, B, self._Q, self._R)
        if P is None:
            self._floor, self._M = _discounted_cost(A, B, self._Q, self._R, self._W)
        else:
            self._floor, self._M = float(np.sum(P * self._W)), _saving(A, B, P, self._R)

    def limit(self, losses: MarkovLoss) -> float:
        """Each pass doubles the number of terms summed, for every state of the channel."""
        lose = (1 - losses.delivery)[:, None] * losses.transition
        # spread[s] sums Pr(k packets lost, from state s) * A^(k-1) W A^(k-1)'.
        spread = lose.sum(axis=1)[:, None, None] * self._W
        flow, extra = self._A, 0.0
        with np.errstate(all="ignore"):
            for doubling in range(_DOUBLINGS):
                # Their product matters, so neither factor may overflow or vanish alone.
                if scale := float(lose.max()):
                    lose, flow = lose / scale, flow * math.sqrt(scale)
                spread = spread + flow @ np.tensordot(lose, spread, 1) @ flow.T
                lose, flow = lose @ lose, flow @ flow
                mean_spread = np.tensordot(losses.stationary, spread, 1)
                previous, extra = extra, float(np.sum(mean_spread * self._M))
                if not math.isfinite(extra):
                    break
                # Noise may need a step for each of 500 states before it reaches the cost.
                settled = doubling > 8 and extra - previous <= 1e-13 * (extra + self._floor)
                if settled or not lose.any() or not flow.any():
                    return self._floor + extra
        return math.inf

    def trace_limit(self, pattern: Mask) -> float:
        """A periodic trace has lost the last k packets in a known share of its steps."""
        arrivals = np.flatnonzero(pattern)
        if not len(arrivals):
            return self.limit(bernoulli(0))
        outages = np.diff(np.append(arrivals, arrivals[0] + len(pattern))) - 1
        at_least = np.cumsum(np.bincount(outages)[:0:-1])  # outages this long, longest first
        total, spread = self._floor, self._W
        with np.errstate(all="ignore"):
            for share in np.cumsum(at_least)[::-1] / len(pattern):
                total += share * float(np.sum(spread * self._M))
                spread = self._A @ spread @ self._A.T
        return total if math.isfinite(total) else math.inf

    def tp1_limit(self, delivery: float) -> float:
        """tr(P W) for the Riccati equation whose gain term is multiplied by the delivery."""
        A, B, P = self._A, self._B, self._P
        if not delivery:
            return self.limit(bernoulli(0))
        if P is None:
            return self._floor
        with np.errstate(all="ignore"):
            for _ in range(_TP1_ITERATIONS):
                following = self._Q + A.T @ P @ A - delivery * _saving(A, B, P, self._R)
                change, P = abs(following - P).max(), (following + following.T) / 2
                if not abs(P).max() < 1e100:
                    return math.inf
                if change <= 1e-13 * abs(P).max():
                    break
        return float(np.sum(P * self._W))  # the iterates rise, so each is a true lower bound


def _saving(A: Array, B: Array, P: Array, R: Array) -> Array:
    """M = A'PB inv(R + B'PB) B'PA."""
    pull = B.T @ P @ A
    return np.asarray(pull.T @ np.linalg.lstsq(R + B.T @ P @ B, pull, rcond=0)[0])


def _discounted_cost(A: Array, B: Array, Q: Array, R: Array, W: Array) -> tuple[float, Array]:
    """For a costly mode that is out of reach: the cost is finite only if no noise enters it."""
    costs, P = [], None
    for discount in (1e-6, 1e-9):
        shrink = math.sqrt(1 - discount)
        if (P := riccati(A * shrink, B * shrink, Q, R)) is None:
            return math.inf, np.zeros_like(A)
        costs.append(float(np.sum(P * W)))
    assert P is not None
    return (costs[0] if costs[1] <= 2 * costs[0] else math.inf), _saving(A, B, P, R)
