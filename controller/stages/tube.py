"""The tube error: the part of the predicted state that chance has caused, which LQR removes.

Holding a state at its limit takes a very high gain. With delay and packet loss the controller is
unsure which of its inputs were applied, and such a gain would amplify that error. So there the
limits apply to the nominal trajectory, the state less this error, and are backed off by its RMS.
"""

from dataclasses import dataclass

import numpy as np

from lossyloop.controller.stages.stage import Situation
from lossyloop.plant.model import Array

_KEPT = 0.9  # in each step the nominal trajectory takes over the rest, so no lasting error escapes


@dataclass(slots=True, eq=False)
class TubeState:
    error: Array
    unforced: Array  # the state that the last step expected now, but for its own input
    next_step: int = -1


@dataclass(frozen=True, eq=False)
class Tube:
    """e(t) = 0.9 ((A - B K) e(t-1) + d(t)), where d is the state less the one that was expected."""

    A: Array
    B: Array
    closed_loop: Array  # A - B K

    def start(self, paths: int) -> TubeState:
        return TubeState(np.zeros((paths, len(self.A))), np.zeros((paths, len(self.A))))

    def step(self, state: TubeState, situation: Situation) -> None:
        target, previous = situation.target, situation.previous
        assert target is not None
        if previous is not None and situation.now == state.next_step:
            expected = state.unforced + previous.plans[:, 0].dot(self.B.T)
            innovation = target.state + situation.states - expected
            state.error = _KEPT * (state.error.dot(self.closed_loop.T) + innovation)
        state.unforced = target.state + situation.states.dot(self.A.T)
        state.next_step = situation.now + 1
        situation.target = target._replace(tube_error=state.error)
