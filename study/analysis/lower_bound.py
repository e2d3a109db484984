"""The lower bound: the long-run average cost that no controller beats, even with unbounded inputs.

With P and K from the LQR problem and M = K'(R + B'PB)K, the bound for any protocol is

    tr(P W) + sum over a >= 0 of Pr(age = a) * tr(M S_a),     S_(a+1) = A S_a A' + W

S_0 is the error covariance of the steady Kalman filter, and the age is that of the newest
measurement on which the applied input can depend (see `ages`). P, M, W and S are (states, states).
It follows from completing the square in the cost: any input u costs (u + Kx)'(R + B'PB)(u + Kx)
more than LQR's, and the best estimate of x minimises that. Under exact timing it is a time
average, of the same form at each instant (see `within_step`).

With several sensors or a slow one, S_0 is a mean over their links (see `sensors`). With several
actuators, the sum holds for each that has a part of the plant to itself (else see `actuators`).
"""

import math
from dataclasses import replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from lossyloop.actuator.buffer import Steps
from lossyloop.channel.laws import MarkovLoss, bernoulli
from lossyloop.channel.link import LinkModel
from lossyloop.controller.riccati import lqr_gain, riccati
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.plant.noise import Noise
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.bounds.actuators import CoupledActuators, independent_parts
from lossyloop.study.analysis.bounds.ages import ReplayedAges, added_error
from lossyloop.study.analysis.bounds.costly_modes import discounted_cost, without_free_states
from lossyloop.study.analysis.bounds.feedback import PERFECT_LINK, Feedback
from lossyloop.study.analysis.bounds.sensors import SensedPlant
from lossyloop.study.analysis.bounds.within_step import (
    ErrorCost,
    Route,
    midpoint_problem,
    routes,
)

_MEDIUM = "it leaves out the wait for a slot of [medium]"
RECORDS = "a link that replays a record counts as free of loss, and at its quickest"

_TP1_ITERATIONS = 20_000
_STEP_END = 1 - 1e-6


def lower_bound(scenario: Scenario, warmup: int = 0) -> float:
    """The least long-run average cost of any controller in a scenario, or math.inf.

    Args:
        scenario: Its sensors, its links and its actuators' rules all count.
        warmup: Where a link replays a record, the bound is over the run's steps from this one on.
    """
    return regulator_of(scenario).bound(Feedback.of(scenario), warmup)


@lru_cache(maxsize=2)
def regulator_of(scenario: Scenario) -> "Regulator":
    """Those who ask of one scenario in turn share the sampling of its sensors' error."""
    return Regulator(scenario)


def non_gaussian_noise(scenario: Scenario) -> str | None:
    """The kind of the noise, if a nonlinear filter might cost less than `lower_bound` under it."""
    if not Feedback.of(scenario).is_filtered or scenario.noise.kind == "gaussian":
        return None
    return scenario.noise.kind


def tp1_lower_bound(scenario: Scenario) -> float | None:
    """The tighter bound of the paper's loop under TP1. None for any other loop."""
    if not scenario.is_single:
        return None
    link = scenario.link
    unbuffered = scenario.problem.protocol == "tp1" and not scenario.kind.packetised
    is_prompt = not (scenario.late_plans or scenario.sensors)
    holds = scenario.wiring.actuators[0].rules.holds
    if unbuffered and is_prompt and link.loses_independently and not holds:
        return Regulator(scenario).tp1_bound(link.effective_losses.mean_delivery)
    return None


class Bound(NamedTuple):
    cost: float
    caveats: frozenset[str] = frozenset()  # clauses: why the best controller may cost more


class _Way(NamedTuple):
    """From the samples to the actuator, in whole steps. Each gives a lower bound."""

    first: LinkModel
    # The last link as it is at some instants of a step, each with its share of the weight M.
    instants: list[tuple[LinkModel, Array]]
    at_step_end: LinkModel
    route: Route | None = None


class Regulator:
    """A scenario's plant, noise and weights, with their lower bound under any feedback."""

    def __init__(
        self, scenario: Scenario, sampled: tuple[LinearPlant, Noise] | None = None
    ) -> None:
        """`sampled` takes the place of its plant and noise, to try another sample rate."""
        plant, noise = sampled or (scenario.plant, scenario.noise)
        self._Q, self._R = scenario.weight("Q"), scenario.weight("R")
        whole_plant = plant
        self._plant = plant = without_free_states(plant, self._Q)
        self._A, self._B = plant.A, plant.B
        self._W = noise.covariance
        self._steps, self._has_medium = scenario.steps, scenario.wiring.medium is not None
        self._inputs = [actuator.inputs for actuator in scenario.wiring.actuators]
        problem = plant.A, plant.B, self._Q, self._R
        if scenario.is_exact:
            problem = midpoint_problem(plant, self._Q, self._R)
        # Under exact timing, the noise enters evenly over the step.
        intensity = noise.intensity if scenario.is_exact else None
        added = self._W if intensity is None else intensity * (plant.dt or 1)
        P = riccati(*problem)
        self._solvable = P is not None
        if P is None:
            self.noise_cost, self._P = discounted_cost(*problem, added)
        else:
            self.noise_cost, self._P = float(np.sum(P * added)), P
        self._floor = self.noise_cost  # with what goes unseen between two samples
        self._error_cost = ErrorCost(plant, self._P, self._R) if scenario.is_exact else None
        # An error e in the state at a sample costs e'Me until the next.
        if self._error_cost is None:
            self.M = _saving(plant.A, plant.B, self._P, self._R)
        else:
            step = self._error_cost.over(1.0)
            self.M = step.cost
            if intensity is not None:
                self._floor += float(np.sum(step.cost_integral * added))
        self._sensed_error = cache(
            SensedPlant(whole_plant, self._W, self._Q, self.M, self._floor).error
        )

    def bound(self, feedback: Feedback, warmup: int = 0) -> float:
        """In the long run or, where a link replays a record, over the steps from `warmup` on."""
        if feedback.is_cut or not feedback.is_replayed:
            return self.long_run_bound(feedback)
        for link in feedback.links.values():
            if isinstance(link.losses, MarkovLoss) and math.isinf(self.bound_on(link.losses)):
                return math.inf
        ways = self._ways(feedback)
        return max(self._replayed_bound(feedback, way, warmup) for way in ways)

    def with_caveats(self, feedback: Feedback) -> Bound:
        return Bound(self.bound(feedback)) if feedback.is_single else self._long_run(feedback)

    def bound_on(self, losses: MarkovLoss) -> float:
        """With an exact state, and no other fault than these losses of all commands together."""
        return self.long_run_bound(Feedback({"channel": LinkModel(losses)}))

    def long_run_bound(self, feedback: Feedback, terms: float = math.inf) -> float:
        """With `terms`, no link's age counts for much more than so many steps."""
        return self._long_run(feedback, terms).cost

    def _long_run(self, feedback: Feedback, terms: float = math.inf) -> Bound:
        caveats = {_MEDIUM} if self._has_medium else set()
        if not feedback.is_single:
            feedback, stated = feedback.without_records(self._steps), feedback
            caveats |= set() if feedback is stated else {RECORDS}
        cost, innovation, of_sensors = self._filtered(feedback)
        if math.isinf(cost):
            return Bound(math.inf)
        if len(feedback.commands) == 1:
            cost = self._behind_one_link(feedback, cost, innovation, terms)
        else:
            cost, of_links = self._behind_several_links(feedback, cost, innovation, terms)
            caveats |= of_links
        return Bound(cost, frozenset(caveats | of_sensors if math.isfinite(cost) else ()))

    def _behind_one_link(
        self, feedback: Feedback, filtered: float, news: Array, terms: float
    ) -> float:
        bounds: list[float] = []
        for way in self._ways(feedback):
            cost, innovation = self._across(way.first, filtered, news, terms)
            floor = cost
            for link, weight in way.instants:
                cost += self._age_cost(link, weight, floor, innovation, terms)[0]
            if self._error_cost and way.route and not bounds and math.isfinite(cost):
                cost += self._error_cost.of_sensor_jitter(
                    way.route, feedback.before_commands, innovation
                )
            bounds.append(cost if math.isfinite(cost) else math.inf)
        return max(bounds)

    def _behind_several_links(
        self, feedback: Feedback, cost: float, news: Array, terms: float
    ) -> Bound:
        ways = [
            self._ways(replace(feedback, commands={name: link}))[0]
            for name, link in feedback.commands.items()
        ]
        cost, news = self._across(ways[0].first, cost, news, terms)
        floor, caveats = cost, set()
        for states, numbers in independent_parts(self._A, self._B, self._Q, self._R, self._inputs):
            if math.isinf(cost) or not len(states):
                continue
            if len(numbers) == 1:
                for link, weight in ways[numbers[0]].instants:
                    cost += self._age_cost(link, weight, floor, news, terms, states)[0]
                continue
            routes = [ways[n].route or Route(None, ways[n].at_step_end, 0.0) for n in numbers]
            part = CoupledActuators.of(
                self._plant,
                self._Q,
                self._R,
                self._P,
                states,
                [self._inputs[n] for n in numbers],
                is_exact=self._error_cost is not None,
            )
            added, of_part = part.added_cost(routes, news[np.ix_(states, states)], terms)
            cost += added
            caveats |= of_part
        return Bound(cost, frozenset(caveats))

    def _ways(self, feedback: Feedback) -> list[_Way]:
        (commands,), measurements = feedback.commands.values(), feedback.before_commands
        if self._error_cost is None:
            return [_Way(measurements, [(commands, self.M)], commands)]
        ways = []
        for route in routes(commands, measurements):
            instants = [(route.at(f), weight) for f, weight in self._error_cost.instants(route)]
            ways.append(_Way(route.first or PERFECT_LINK, instants, route.at(_STEP_END), route))
        return ways

    def _filtered(self, feedback: Feedback) -> tuple[float, Array, set[str]]:
        """The bound at age 0; the covariance of what a step adds to the estimate; any caveats."""
        if feedback.sensors and math.isfinite(self._floor):
            links = (feedback.measurements[name] for name in feedback.sensors)
            return self._sensed_error(tuple(zip(feedback.sensors.values(), links, strict=True)))
        if kalman := feedback.kalman:
            return self._floor + float(np.sum(self.M * kalman.error)), kalman.correction, set()
        return self._floor, self._W, set()

    def _across(
        self, link: LinkModel, cost: float, innovation: Array, terms: float = math.inf
    ) -> tuple[float, Array]:
        """The same two at a link's far end, where that covariance N is E[A^age N A^age']."""
        if link is PERFECT_LINK:
            return cost, innovation
        added, error = self._age_cost(link, self.M, cost, innovation, terms)
        with np.errstate(all="ignore"):
            return cost + added, innovation + self._A @ error @ self._A.T - error

    def _age_cost(
        self,
        link: LinkModel,
        weight: Array,
        floor: float,
        innovation: Array,
        terms: float,
        states: Steps | slice = slice(None),
    ) -> tuple[float, Array]:
        """What a link's age adds to the bound, and to the error's covariance, of those states."""
        A, M, weight, innovation = (
            each[states][:, states] for each in (self._A, self.M, weight, innovation)
        )
        error = added_error(link, A, innovation, M, floor, terms)
        if error is not None:
            with np.errstate(all="ignore"):
                if math.isfinite(cost := float(np.sum(weight * error))):
                    return cost, error
        return math.inf, np.zeros_like(innovation)

    def _replayed_bound(self, feedback: Feedback, way: _Way, warmup: int) -> float:
        """Over the counted steps of a run that replays its records from their start.

        M prices all that unheard noise will cost. So the part that falls due after the last step
        is taken off, and the part that the warm-up leaves unpaid is added.
        """
        steps = self._steps
        cost, innovation, _ = self._filtered(feedback)
        measurements = way.first
        if not measurements.is_replayed:  # its age has the same law at every step
            cost, innovation = self._across(measurements, cost, innovation)
            measurements = PERFECT_LINK
        spans = [(warmup, steps), (warmup - 1, warmup), (steps - 1, steps)]

        @cache
        def older_than(link: LinkModel) -> Array:
            return ReplayedAges(link, measurements, steps).older_than(spans)

        _, before, last = older_than(way.at_step_end)
        terms = [(older_than(link)[0], weight) for link, weight in way.instants]
        extra = 0.0
        with np.errstate(all="ignore"):
            terms.append((before - last, self._A.T @ self._P @ self._A))
            for age in range(max(len(counts) for counts, _ in terms)):
                for counts, weight in terms:
                    if age < len(counts) and counts[age]:
                        extra += counts[age] * float(np.sum(innovation * weight))
                innovation = self._A @ innovation @ self._A.T
        total = cost + float(extra) / (steps - warmup)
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
