"""The part of the predicted state that chance has caused, and that LQR is left to remove.

Holding a state at its limit takes a very high gain. Behind a late and lossy link the controller is
unsure which of its inputs were applied, and such a gain would feed on that doubt. So there the
limits bind the state less this part, and are backed off by all of its spread.
"""

import numpy as np

from lossyloop.controller.targets import Aim
from lossyloop.plant.model import Array, LinearPlant

_OWNED = 0.1  # the share that the limits take over in each step, so that no lasting error escapes


class Tube:
    def __init__(self, model: LinearPlant, gain: Array, paths: int) -> None:
        self._A, self._B = model.A, model.B
        self._fading = (1 - _OWNED) * (model.A - model.B @ gain)
        self._stray = np.zeros((paths, model.states))
        self._expected = np.zeros_like(self._stray)
        self._next_step = -1

    def stray(self, step: int, deviations: Array, aim: Aim) -> Array:
        if step == self._next_step:
            surprise = aim.state + deviations - self._expected
            self._stray = self._stray.dot(self._fading.T) + (1 - _OWNED) * surprise
        return self._stray

    def expect(self, step: int, deviations: Array, aim: Aim, inputs: Array) -> None:
        """`inputs` are the deviations that the new plan starts with."""
        self._expected = aim.state + deviations.dot(self._A.T) + inputs.dot(self._B.T)
        self._next_step = step + 1
