"""Triggers that withhold a packet only if its fate can change no input."""

from dataclasses import dataclass

import numpy as np

from lossyloop.actuator.buffer import NO_PLAN, Mask, Steps
from lossyloop.controller.stages.stage import Situation, Stateless, Transmission


@dataclass(frozen=True, eq=False)
class WhenItMatters(Stateless):
    """For a link on which a packet acts in its own step or not at all."""

    holds: bool  # whether the actuator does

    def step(self, state: None, situation: Situation, own: Transmission) -> None:
        now, advised = situation.now, situation.decision.worth_sending
        if advised is None:
            own.sent = _changes_the_plan(now, own)
        elif self.holds:  # a kind's advice takes the actuator to fall back to zero
            own.sent = own.part_of(advised) | _changes_the_plan(now, own)
        elif situation.target is not None:
            own.sent = own.part_of(advised) | _changes_the_idle_input(now, own)
        else:
            own.sent = own.part_of(advised)


def _changes_the_idle_input(now: int, own: Transmission) -> Mask:
    end = now + own.plans.shape[1]
    stored = own.history.known_inputs(own.heard, end - 1, end)
    return np.asarray((own.plans[:, -1:] != stored).any(axis=(1, 2)))


def _changes_the_plan(now: int, own: Transmission) -> Mask:
    plans = own.plans
    stored = own.history.known_inputs(own.heard, now, now + plans.shape[1])
    # With a fate unknown, the actuator may hold any plan that was sent.
    return np.asarray((plans != stored).any(axis=(1, 2)) | (own.heard.heard < now - 1))


class UntilAcknowledged:
    """For a link with delay: each change of plan is repeated until it is known to be in."""

    def start(self, paths: int) -> Steps:
        """The step of each path's last change."""
        return np.full(paths, NO_PLAN)

    def step(self, last_change: Steps, situation: Situation, own: Transmission) -> None:
        last_change[own.changed] = situation.now
        own.sent = own.heard.newest < last_change
