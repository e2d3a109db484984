"""Triggers that withhold a packet only if its fate can change no input."""

from dataclasses import dataclass

import numpy as np

from lossyloop.actuator.buffer import NO_PLAN, Mask, Steps
from lossyloop.controller.stages.stage import Situation, Stateless


@dataclass(frozen=True, eq=False)
class WhenItMatters(Stateless):
    """For a link on which a packet acts in its own step or not at all."""

    holds: bool  # whether the actuator does

    def step(self, state: None, situation: Situation) -> None:
        advised = situation.decision.worth_sending
        if advised is None:
            situation.sent = _changes_the_plan(situation)
        elif self.holds:  # a kind's advice takes the actuator to fall back to zero
            situation.sent = advised | _changes_the_plan(situation)
        elif situation.target is not None:
            situation.sent = advised | _changes_the_idle_input(situation)
        else:
            situation.sent = advised


def _changes_the_idle_input(situation: Situation) -> Mask:
    end = situation.now + situation.plans.shape[1]
    stored = situation.history.known_inputs(situation.heard, end - 1, end)
    return np.asarray((situation.plans[:, -1:] != stored).any(axis=(1, 2)))


def _changes_the_plan(situation: Situation) -> Mask:
    now, plans = situation.now, situation.plans
    stored = situation.history.known_inputs(situation.heard, now, now + plans.shape[1])
    # With a fate unknown, the actuator may hold any plan that was sent.
    return np.asarray((plans != stored).any(axis=(1, 2)) | (situation.heard.heard < now - 1))


class UntilAcknowledged:
    """For a link with delay: each change of plan is repeated until it is known to be in."""

    def start(self, paths: int) -> Steps:
        """The step of each path's last change."""
        return np.full(paths, NO_PLAN)

    def step(self, last_change: Steps, situation: Situation) -> None:
        last_change[situation.changed] = situation.now
        situation.sent = situation.heard.newest < last_change
