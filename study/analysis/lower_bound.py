"""The lower bound: the long-run average cost that no controller beats, even with unbounded inputs.

With P and K from the LQR problem and M = K'(R + B'PB)K, the bound for any protocol is

    tr(P W) + sum over a >= 0 of Pr(age = a) * tr(M S_a),     S_(a+1) = A S_a A' + W

S_0 is the error covariance of the steady Kalman filter, and the age is that of the newest
measurement on which the applied input can depend (see `ages`). P, M, W and S are (states, states).
It follows from completing the square in the cost: any input u costs (u + Kx)'(R + B'PB)(u + Kx)
more than LQR's, and the best estimate of x minimises that.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from lossyloop.channel.laws import MarkovLoss, bernoulli
from lossyloop.channel.link import LinkModel
from lossyloop.controller.estimation.kalman import Kalman
from lossyloop.controller.riccati import lqr_gain, riccati
from lossyloop.plant.model import Array
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.ages import ReplayedAges, added_error

LinkName = Literal["channel", "sensor.channel"]

PERFECT_LINK = LinkModel(bernoulli(1))

_TP1_ITERATIONS = 20_000


def lower_bound(scenario: Scenario, warmup: int = 0) -> float:
    """The least long-run average cost of any controller in a scenario, or math.inf.

    Args:
        scenario: Its sensor, its links and its actuator's rules all count.
        warmup: Where a link replays a record, the bound is over the run's steps from this one on.
    """
    return Regulator(scenario).bound(Feedback.of(scenario), warmup)


def non_gaussian_noise(scenario: Scenario) -> str | None:
    """The kind of the noise, if a nonlinear filter might cost less than `lower_bound` under it."""
    if Feedback.of(scenario).kalman is None or scenario.noise.kind == "gaussian":
        return None
    return scenario.noise.kind


def tp1_lower_bound(scenario: Scenario) -> float | None:
    """The tighter bound of the paper's loop under TP1. None for any other loop."""
    link = scenario.link
    unbuffered = scenario.problem.protocol == "tp1" and not scenario.kind.packetised
    is_prompt = not (scenario.late_plans or scenario.sensor)
    if unbuffered and is_prompt and link.loses_independently and not scenario.wiring.actuator.holds:
        return Regulator(scenario).tp1_bound(link.effective_losses.mean_delivery)
    return None


@dataclass(frozen=True, eq=False)
class Feedback:
    """All that lies between the plant's state and its actuator, but for the controller."""

    commands: LinkModel = PERFECT_LINK
    measurements: LinkModel = PERFECT_LINK
    kalman: Kalman | None = None  # None if the state is measured exactly

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        sensing = scenario.wiring.sensing
        if sensing is None:
            return cls(scenario.link)
        return cls(scenario.link, sensing.link, None if sensing.sensor.is_exact else sensing.kalman)

    @property
    def links(self) -> dict[LinkName, LinkModel]:
        """By the names of their tables."""
        return {"channel": self.commands, "sensor.channel": self.measurements}

    @property
    def is_replayed(self) -> bool:
        return self.commands.is_replayed or self.measurements.is_replayed

    @property
    def is_cut(self) -> bool:
        """Whether no packet ever gets through."""
        return any(not link.effective_losses.mean_delivery for link in self.links.values())

    def with_link(self, name: LinkName, link: LinkModel) -> Self:
        if name == "channel":
            return replace(self, commands=link)
        return replace(self, measurements=link)


class Regulator:
    """A scenario's plant, noise and weights, with their lower bound under any feedback."""

    def __init__(self, scenario: Scenario) -> None:
        A = self._A = scenario.plant.A
        B = self._B = scenario.plant.B
        self._Q = scenario.weight("Q")
        self._R = scenario.weight("R")
        self._W = scenario.noise.covariance
        self._steps = scenario.steps
        P = riccati(A, B, self._Q, self._R)
        self._solvable = P is not None
        if P is None:
            self._floor, self._P = _discounted_cost(A, B, self._Q, self._R, self._W)
        else:
            self._floor = float(np.sum(P * self._W))
            self._P = P
        self.M = _saving(A, B, self._P, self._R)  # an error e in the state costs e'Me

    def bound(self, feedback: Feedback, warmup: int = 0) -> float:
        """In the long run or, where a link replays a record, over the steps from `warmup` on."""
        if feedback.is_cut or not feedback.is_replayed:
            return self.long_run_bound(feedback)
        for link in feedback.links.values():
            if isinstance(link.losses, MarkovLoss) and math.isinf(self.bound_on(link.losses)):
                return math.inf
        return self._replayed_bound(feedback, warmup)

    def bound_on(self, losses: MarkovLoss) -> float:
        """With an exact state, and no other fault than these losses."""
        return self.long_run_bound(Feedback(LinkModel(losses)))

    def long_run_bound(self, feedback: Feedback, terms: float = math.inf) -> float:
        """With `terms`, no link's age counts for much more than so many steps."""
        cost, innovation = self._filtered(feedback.kalman)
        for link in (feedback.measurements, feedback.commands):
            cost, innovation = self._across(link, cost, innovation, terms)
        return cost

    def _filtered(self, kalman: Kalman | None) -> tuple[float, Array]:
        """The bound at age 0, and the covariance of what a step adds to the estimate, S_1 - S_0."""
        if kalman is None:
            return self._floor, self._W
        return self._floor + float(np.sum(self.M * kalman.error)), kalman.correction

    def _across(
        self, link: LinkModel, cost: float, innovation: Array, terms: float = math.inf
    ) -> tuple[float, Array]:
        """The same two at a link's far end, where that covariance N is E[A^age N A^age']."""
        if link is PERFECT_LINK:
            return cost, innovation
        error = added_error(link, self._A, innovation, self.M, cost, terms)
        if error is None:
            return math.inf, innovation
        with np.errstate(all="ignore"):
            cost += float(np.sum(self.M * error))
            innovation = innovation + self._A @ error @ self._A.T - error
        return cost if math.isfinite(cost) else math.inf, innovation

    def _replayed_bound(self, feedback: Feedback, warmup: int) -> float:
        """Over the counted steps of a run that replays its records from their start.

        M prices all that unheard noise will cost. So the part that falls due after the last step
        is taken off, and the part that the warm-up leaves unpaid is added.
        """
        steps = self._steps
        cost, innovation = self._filtered(feedback.kalman)
        measurements = feedback.measurements
        if not measurements.is_replayed:  # its age has the same law at every step
            cost, innovation = self._across(measurements, cost, innovation)
            measurements = PERFECT_LINK
        ages = ReplayedAges(feedback.commands, measurements, steps)
        counted, before, last = ages.older_than(
            [(warmup, steps), (warmup - 1, warmup), (steps - 1, steps)]
        )
        extra = 0.0
        with np.errstate(all="ignore"):
            for count, sign in zip(counted, before - last, strict=True):
                following = self._A @ innovation @ self._A.T
                if count or sign:
                    extra += float(np.sum(count * innovation * self.M + sign * following * self._P))
                innovation = following
        total = cost + extra / (steps - warmup)
        return total if math.isfinite(total) else math.inf

    def tp1_bound(self, delivery: float) -> float:
        """tr(P W) for the modified Riccati equation, with p the delivery:

            P = Q + A'PA - p A'PB inv(R + B'PB) B'PA

        From Schenato et al., "Foundations of control and estimation over lossy networks", 2007.
        """
        A = self._A
        B = self._B
        P = self._P
        if not delivery:
            return self.bound_on(bernoulli(0))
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


def _saving(A: Array, B: Array, P: Array, R: Array) -> Array:
    """M = A'PB inv(R + B'PB) B'PA."""
    return np.asarray((B.T @ P @ A).T @ lqr_gain(A, B, R, P))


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
