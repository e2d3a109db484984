"""Packetised predictive control with a guarantee, which docs/method/guarantee.md proves.

The actuator plays its old plan until a packet arrives, so the guard watches the *committed*
state: where x_o ends up if that plan plays out. At the start of an interval, if both x_o and the
committed state are outside the ball, the controller solves once, for a plan that outlasts the old
one by an interval and moves the committed state inward in expectation, and sends it until it
arrives.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lossyloop.actuator.buffer import Mask, Steps
from lossyloop.controller.problem import Problem, nominal
from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.drift import Drift, feasible_push, scaled_drift
from lossyloop.controller.qp.loss_indicators import row_indicators
from lossyloop.controller.qp.policy import Layout
from lossyloop.controller.solving.planner import Planner, Solution
from lossyloop.controller.stages.stage import Decision, Situation
from lossyloop.controller.tracking.target import Target
from lossyloop.plant.model import Array


@dataclass(slots=True, eq=False)
class GuardState:
    plans: Array  # (path, step of the interval on, input)
    lengths: Steps  # 0 on the paths that are not guarded in this interval
    start: int = 0
    end: int = 0


class GuardedControl:
    def __init__(self, problem: Problem, planner: Planner) -> None:
        self._problem, self._planner, self._layout = problem, planner, planner.qp.layout
        self.plan_length = problem.horizon - 1 + problem.interval
        self._displacement = problem.modes.displacement(self.plan_length)
        self._guards: dict[int, Planner] = {}

    def planner_for(self, state: Array) -> Planner:
        """The planner that acts on a state when the actuator holds nothing."""
        outside = self._outside(state[None] @ self._problem.modes.projection.T)
        return self._guard(0) if outside[0] else self._planner

    def start(self, paths: int) -> GuardState:
        plans = np.zeros((paths, self.plan_length, self._layout.inputs))
        return GuardState(plans, np.zeros(paths, np.int64))

    def decide(self, situation: Situation) -> Decision:
        guard: GuardState = situation.memory
        fell_back, softened, departs = np.zeros((3, len(situation.states)), bool)
        plans, horizon = np.zeros_like(guard.plans), self._layout.horizon
        solutions = self._begin_interval(guard, situation) if situation.step >= guard.end else []
        elapsed = situation.step - guard.start
        plans[:, : self.plan_length - elapsed] = guard.plans[:, elapsed:]
        free = guard.lengths == 0
        if free.any():
            solution = self._planner.solve(
                situation.states[free], target=_target_of(situation, free)
            )
            plans[free, :horizon] = self._layout.offset_plan(solution.z, horizon)
            solutions.append((free, solution))
        for paths, solution in solutions:
            fell_back[paths] = solution.fell_back
            softened[paths] = False if solution.softened is None else solution.softened
            departs[paths] = False if solution.departs is None else solution.departs
        return Decision(
            plans=plans,
            offset_counts=np.where(free, horizon, guard.lengths - elapsed) - 1,
            solved=free | (elapsed == 0),
            fell_back=fell_back,
            departs=departs | ~free,
            urgent=~free,
            softened=softened if self._problem.plant.limits else None,
        )

    def _begin_interval(
        self, guard: GuardState, situation: Situation
    ) -> list[tuple[Mask, Solution]]:
        """Plan for the paths that are outside the ball. Gives each group with its solution."""
        step, states, interval = situation.step, situation.states, self._problem.interval
        guard.start, guard.end = step, (step // interval + 1) * interval
        guard.plans[:], guard.lengths[:] = 0.0, 0
        orthogonal = states @ self._problem.modes.projection.T
        if not self._outside(orthogonal).any():
            return []
        held = situation.inputs(step, step + self.plan_length)
        shares = (held / self._layout.u_max).reshape(len(states), -1)
        committed = orthogonal + shares @ self._displacement.T
        guarded = self._outside(orthogonal) & self._outside(committed)
        # A late-joined interval can leave a longer plan behind; its excess is overwritten.
        counting = np.arange(1, self._layout.horizon)
        stale = (held[:, : len(counting)].any(axis=2) * counting).max(axis=1, initial=0)
        solutions = []
        for steps in np.unique(stale[guarded]).tolist():
            group, planner = guarded & (stale == steps), self._guard(steps)
            layout, length = planner.qp.layout, steps + interval
            base = shares[group, : layout.size]
            base[:, steps * layout.inputs :] = 0
            directions = planner.qp.drift.inward(committed[group])
            solution = planner.solve(states[group], directions, base, _target_of(situation, group))
            guard.plans[group, :length] = layout.offset_plan(solution.z, length)
            guard.lengths[group] = length
            solutions.append((group, solution))
        return solutions

    def _outside(self, orthogonal: Array) -> Mask:
        return np.asarray(np.linalg.norm(orthogonal, axis=1) > self._problem.guard_radius)

    def _guard(self, stale: int) -> Planner:
        if stale not in self._guards:
            self._guards[stale] = Planner(guard_qp(self._problem, stale))
        return self._guards[stale]


def guard_qp(problem: Problem, stale: int) -> QP:
    """For when no actuator has more than `stale` steps of an old plan left."""
    horizon = max(problem.horizon, stale + problem.interval)
    return QP(replace(nominal(problem), horizon=horizon), partial(_committed_drift, problem, stale))


def _target_of(situation: Situation, paths: Mask) -> Target | None:
    return None if situation.target is None else situation.target.of(paths)


def _committed_drift(problem: Problem, stale: int, _: Problem, layout: Layout) -> Drift:
    """At each actuator, the new plan replaces the old one as its first copy arrives."""
    interval, inputs = problem.interval, layout.inputs
    length = stale + interval
    arrived_by = row_indicators(replace(problem, protocol="tp2"), buffered=True).mean()
    chance = arrived_by.reshape(-1, inputs)[np.minimum(np.arange(length), interval - 1)].ravel()
    displacement = problem.modes.displacement(length)
    margin = problem.drift_delivery * problem.zeta
    rows = np.zeros((len(displacement), layout.size))
    rows[:, : length * inputs] = displacement * chance
    # The old plan leaves the last interval free, so the paper's push always fits there.
    last = slice(stale * inputs, length * inputs)
    backup = np.zeros_like(rows.T)
    deliveries = problem.input_deliveries
    backup[last] = feasible_push(displacement[:, last], deliveries, chance[last], margin)
    return scaled_drift(problem, rows, backup, margin)
