"""Solve once an interval and stream the policy's values, under TP1 or TP2.

The command of step l of an interval is eta_l + Theta_l e(w) + Lambda_l nu, from the noises w and
the loss indicators nu of its earlier steps. While a packet's fate is unknown, its nu and the e(w)
of its step stand at their means. Both lie in the range that the QP allows for, so the input bound
holds regardless. On an estimated or predicted state, w is that state's innovation.

Each actuator has its own nu and its own buffer, and any input may feed back any actuator's nu.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from lossyloop.actuator.buffer import NO_OFFSETS, Mask
from lossyloop.controller.problem import SATURATIONS
from lossyloop.controller.qp.policy import DROPOUT
from lossyloop.controller.solving.planner import Planner
from lossyloop.controller.stages.stage import Decision, Situation, uniform
from lossyloop.plant.model import Array


@dataclass(slots=True, eq=False)
class Interval:
    """The policy that is being played, and the signals that it feeds back."""

    start: int = 0
    end: int = 0
    z: Array | None = None  # None if the policy is zero on every path, so that none need be played
    offsets: Array = field(init=False)  # (path, step, input): what a loaded buffer would play
    signals: Array = field(init=False)  # (path, step, each link's nu and then e(w))
    feeds_back: Mask = field(init=False)
    states: dict[int, Array] = field(default_factory=dict)  # by step of the interval
    first_open: int = 0  # the first of those steps whose signals may still change
    # Under TP2 with prompt ACKs, each (path, step, link):
    offsets_due: Mask = field(init=False)  # whether an offset from this step on is not zero
    loss_matters: Mask = field(init=False)  # whether a later input depends on this step's nu


class Streaming:
    """For a link with delay. No ACK is back in time, so each packet carries the offsets."""

    def __init__(self, planner: Planner) -> None:
        qp = planner.qp
        self._planner, self._problem, self._layout = planner, qp.problem, qp.layout
        self._deviations = replace(self._problem.plant, operating_point=None)
        self._saturate = SATURATIONS[self._problem.saturation]
        self._buffered = self._problem.protocol == "tp2"
        self.plan_length = self._problem.interval if self._buffered else 1

    def start(self, paths: int) -> Interval:
        return Interval()

    def decide(self, situation: Situation) -> Decision:
        interval: Interval = situation.memory
        if situation.step < interval.end:
            return self._play(interval, situation)
        solution = self._planner.solve(situation.states, target=situation.target)
        self._begin(interval, situation, solution.z)
        decision = self._play(interval, situation)
        decision.solved = uniform(True, len(situation.states))
        decision.fell_back, decision.softened = solution.fell_back, solution.softened
        return decision

    def _begin(self, interval: Interval, situation: Situation, z: Array) -> None:
        """Intervals end on multiples of their length, even one that is joined late."""
        step, length = situation.step, self._problem.interval
        interval.start, interval.end, interval.z = step, (step // length + 1) * length, z
        interval.offsets = self._layout.offset_plan(z, interval.end - step) * self._buffered
        interval.signals = np.zeros((len(z), length, self._layout.links + self._layout.states))
        interval.feeds_back = self._is_near(situation.states)
        interval.states, interval.first_open = {}, 0

    def _play(self, interval: Interval, situation: Situation) -> Decision:
        assert interval.z is not None
        now = situation.step - interval.start
        interval.states[now] = situation.states
        if now:
            self._learn(interval, situation)
        plans = interval.offsets[:, now : now + self.plan_length].copy()
        plans[:, 0] = self._layout.command(interval.z, now, interval.signals)
        return Decision(plans, uniform(plans.shape[1] - 1, len(plans)))

    def _is_near(self, states: Array) -> Mask:
        """An innovation may have a mean, which must not spoil the drift far from the origin."""
        problem = self._problem
        if not (problem.estimated and problem.has_drift):
            return uniform(True, len(states))
        lengths = np.linalg.norm(states @ problem.modes.projection.T, axis=1)
        return np.asarray(lengths <= problem.guard_radius)

    def _learn(self, interval: Interval, situation: Situation) -> None:
        """Fill in the signals of the interval's earlier steps."""
        now = situation.step - interval.start
        for then in range(interval.first_open, now):
            self._learn_noise(interval, situation, then, interval.feeds_back)
        interval.first_open = now

    def _learn_noise(
        self, interval: Interval, situation: Situation, then: int, known: Mask
    ) -> None:
        """w(t) = x(t+1) - A x(t) - B u(t), unless the controller skipped one of the two steps."""
        if then in interval.states and then + 1 in interval.states:
            step = interval.start + then
            applied = situation.inputs(step, step + 1)[:, 0]
            expected = self._deviations.predict(interval.states[then], applied)
            noise = self._saturate(interval.states[then + 1] - expected)
            np.copyto(interval.signals[:, then, self._layout.links :], noise, where=known[:, None])


class StreamingWithAcks(Streaming):
    """The paper's loop. Losses are fed back, and offsets are sent only until a packet arrives."""

    def __init__(self, planner: Planner) -> None:
        super().__init__(planner)
        layout, length = self._layout, self._problem.interval
        self._link_masks = np.eye(layout.links, dtype=bool)[self._problem.link_of_input]
        # Which variables feed each nu into a later input of the same interval.
        row, signal, _ = layout.entries()
        self._loss_gains = np.flatnonzero((signal == DROPOUT) & (row < length * layout.inputs))
        self._loss_sources = np.eye(length * layout.links)[layout.dropouts()[self._loss_gains]]

    def _begin(self, interval: Interval, situation: Situation, z: Array) -> None:
        if situation.target is None and not np.count_nonzero(z):
            length = self._problem.interval
            interval.end, interval.z = (situation.step // length + 1) * length, None
            return
        super()._begin(interval, situation, z)
        nonzero_from_end = self._any_by_link(interval.offsets[:, ::-1] != 0)
        interval.offsets_due = np.logical_or.accumulate(nonzero_from_end, axis=1)[:, ::-1]
        is_fed_back = abs(z.take(self._loss_gains, axis=1)).dot(self._loss_sources) > 0
        interval.loss_matters = is_fed_back.reshape(len(z), -1, self._layout.links)

    def _play(self, interval: Interval, situation: Situation) -> Decision:
        paths = len(situation.states)
        if interval.z is None:
            nothing = uniform(0.0, paths, 1, self._layout.inputs)
            return Decision(
                nothing, uniform(NO_OFFSETS, paths), worth_sending=uniform(False, paths)
            )
        decision = super()._play(interval, situation)
        now, remaining = situation.step - interval.start, decision.plans.shape[1] - 1
        # A buffer is loaded once a packet of this interval has reached it.
        loaded = interval.start <= np.array([own.heard.newest for own in situation.outgoing]).T
        decision.offset_counts = uniform(NO_OFFSETS, paths)
        if remaining:
            decision.offset_counts = np.where(loaded, NO_OFFSETS, remaining)
        # If it is unknown whether the buffer is loaded, the command must match both outcomes.
        matters = self._any_by_link(decision.plans[:, 0] != interval.offsets[:, now])
        matters |= interval.loss_matters[:, now]
        matters |= interval.offsets_due[:, now] & ~loaded
        if situation.step + 1 < interval.end:  # or else no input is left to feed it back
            interval.signals[:, now, : self._layout.links] = self._problem.deliveries * matters
        decision.worth_sending = matters
        return decision

    def _any_by_link(self, by_input: Mask) -> Mask:
        """On the last axis."""
        by_link: Mask = by_input.dot(self._link_masks)
        return by_link

    def _learn(self, interval: Interval, situation: Situation) -> None:
        for then in range(interval.first_open, situation.step - interval.start):
            step, known = interval.start + then, interval.feeds_back
            for link, own in enumerate(situation.outgoing):
                history = own.heard
                arrived = history.origins.at(step) == step
                if step <= history.settled:
                    interval.signals[:, then, link] = arrived
                else:
                    heard = history.heard >= step
                    np.copyto(interval.signals[:, then, link], arrived, where=heard)
                    known = known & heard
            self._learn_noise(interval, situation, then, known)
        interval.first_open = max(situation.settled + 1 - interval.start, 0)
