"""Solve once an interval and stream the policy's values, under TP1 or TP2."""

from dataclasses import replace

import numpy as np

from lossyloop.actuator.buffer import NO_OFFSETS, Mask
from lossyloop.controller.kinds.control import Decision, Situation, uniform
from lossyloop.controller.problem import SATURATIONS
from lossyloop.controller.program.policy import DROPOUT
from lossyloop.controller.solving.any_planner import AnyPlanner
from lossyloop.plant.model import Array


class StreamingControl:
    """While a packet's fate is unknown, its nu and the e(w) of its step stand at their means.

    Both lie in the range that the program allows for, so the input bound holds regardless.
    On an estimated or predicted state, w is that state's innovation.
    """

    def __init__(self, planner: AnyPlanner) -> None:
        program = planner.program
        self._planner, self._problem, self._layout = planner, program.problem, program.layout
        self._deviations = replace(self._problem.plant, operating_point=None)
        self._saturate = SATURATIONS[self._problem.saturation]
        self._delivery = self._problem.losses.mean_delivery
        self._buffered = self._problem.protocol == "tp2"
        interval = self._problem.interval
        self.plan_length = interval if self._buffered else 1
        # Which variables feed each step's dropout into a later input of the same interval.
        row, signal, source = self._layout.entries()
        played = row < interval * self._layout.inputs
        self._dropout_gains = np.flatnonzero((signal == DROPOUT) & played)
        self._dropout_sources = source[self._dropout_gains, None] == np.arange(interval)
        self._start = self._end = 0

    def decide(self, situation: Situation) -> Decision:
        paths = len(situation.states)
        solved = fell_back = None
        if situation.step >= self._end:
            solved, fell_back = uniform(True, paths), self._begin_interval(situation)
        if self._idle and self._can_skip(situation):
            nothing, never = uniform(0.0, paths, 1, self._layout.inputs), uniform(False, paths)
            return Decision(nothing, uniform(NO_OFFSETS, paths), solved, fell_back, never)
        now = situation.step - self._start
        self._states[now] = situation.states
        self._learn(situation)

        command = self._layout.command(self._z, now, self._signals[:, :, self._layout.signals])
        plans = self._offsets[:, now : now + self.plan_length].copy()
        plans[:, 0] = command
        remaining = plans.shape[1] - 1
        if situation.late_plans:
            return Decision(plans, uniform(remaining, paths), solved, fell_back)
        loaded = situation.ledger.newest >= self._start  # a packet of this interval has arrived
        counts = uniform(NO_OFFSETS, paths)
        if remaining:
            counts = np.where(loaded, NO_OFFSETS, remaining)
        # If it is unknown whether the buffer is loaded, the command must match both outcomes.
        matters = (command != self._offsets[:, now]).any(axis=1) | self._watched[:, now]
        matters |= self._offsets_due[:, now] & ~loaded
        self._signals[:, now, DROPOUT] = self._delivery * matters
        return Decision(plans, counts, solved, fell_back, matters)

    def _can_skip(self, situation: Situation) -> bool:
        return situation.aim is None and not situation.late_plans

    def _begin_interval(self, situation: Situation) -> Mask:
        """Intervals end on multiples of their length, even one that is joined late."""
        step, states, interval = situation.step, situation.states, self._problem.interval
        self._start, self._end = step, (step // interval + 1) * interval
        solution = self._planner.solve(states, aim=situation.aim)
        self._z = solution.z
        self._idle = not np.count_nonzero(solution.z)
        if self._idle and self._can_skip(situation):
            return solution.fell_back
        # What a loaded buffer would play; under TP1 there is nothing to play.
        self._offsets = self._layout.offset_plan(self._z, self._end - step) * self._buffered
        nonzero_from_end = self._offsets[:, ::-1].any(axis=2)
        self._offsets_due = np.logical_or.accumulate(nonzero_from_end, axis=1)[:, ::-1]
        self._watched = (self._z[:, self._dropout_gains] != 0) @ self._dropout_sources
        self._signals = np.zeros((len(states), interval, 1 + self._layout.states))
        self._feeds_back = self._near(states)
        self._states: dict[int, Array] = {}
        self._unlearnt = 0  # the first step of the interval whose signals may still change
        return solution.fell_back

    def _near(self, states: Array) -> Mask:
        """An innovation may have a mean, which must not spoil the drift far from the origin."""
        problem = self._problem
        if not (problem.estimated and problem.has_drift):
            return uniform(True, len(states))
        lengths = np.linalg.norm(states @ problem.modes.projection.T, axis=1)
        return np.asarray(lengths <= problem.guard_radius)

    def _learn(self, situation: Situation) -> None:
        """Fill in nu and e(w) for the earlier steps of the interval, where they can be known."""
        ledger, now = situation.ledger, situation.step - self._start
        for then in range(self._unlearnt, now):
            step, known = self._start + then, self._feeds_back
            if not situation.late_plans:
                arrived = ledger.origins_at(step) == step
                if step <= ledger.settled:
                    self._signals[:, then, DROPOUT] = arrived
                else:
                    heard = ledger.heard >= step
                    np.copyto(self._signals[:, then, DROPOUT], arrived, where=heard)
                    known = known & heard
            if then in self._states and then + 1 in self._states:
                applied = situation.inputs(step, step + 1)[:, 0]
                expected = self._deviations.predict(self._states[then], applied)
                noise = self._saturate(self._states[then + 1] - expected)
                np.copyto(self._signals[:, then, 1:], noise, where=known[:, None])
        is_final = situation.late_plans
        self._unlearnt = now if is_final else max(ledger.settled + 1 - self._start, 0)
