"""Predictors: from the present state to the one at which the plan starts.

They work on deviations from the target, in which neither an operating point nor a constant
disturbance plays any part.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lossyloop.actuator.buffer import Mask
from lossyloop.controller.stages.stage import Situation, Stateless
from lossyloop.plant.model import Array, LinearPlant


@dataclass(frozen=True, eq=False)
class Predictor(Stateless):
    """x(t+1) = A x(t) + B u(t), with the inputs that are expected without this step's packet."""

    model: LinearPlant  # of the deviations

    def step(self, state: None, situation: Situation) -> None:
        inputs = situation.expected_inputs_from(situation.now)
        steady = _steady_input(situation)
        for ahead in range(inputs.shape[1]):
            situation.states = self.model.predict(situation.states, inputs[:, ahead] - steady)


@dataclass(slots=True, eq=False)
class EarlyStartState:
    follows_lqr: Mask  # on the other paths the last plan had its reasons to differ, and plays on


@dataclass(frozen=True, eq=False)
class EarlyStartPredictor:
    """Lets a packet that comes before its plan starts act at once, by u = -K x within the bounds.

    Each early value is played only if the packet has come by then. So each is chosen for the
    state that is expected given that, and the plan itself for a packet that is in by its start.
    An early value that is seldom played stays near the old one: the controller would otherwise
    know less of what the actuator does, which costs more than the early start gains.
    """

    model: LinearPlant  # of the deviations
    gain: Array
    # (age, input): the chance that a packet is in, given that it is when its plan starts.
    shares: Array

    def start(self, paths: int) -> EarlyStartState:
        return EarlyStartState(np.full(paths, self.model.limits is None))

    def step(self, state: EarlyStartState, situation: Situation) -> None:
        if situation.previous is not None and situation.previous.departs is not None:
            state.follows_lqr = ~situation.previous.departs
        inputs = situation.expected_inputs_from(situation.now)
        states, steady = situation.states, _steady_input(situation)
        early = inputs.copy()
        moved = np.zeros_like(states)  # the mean effect of the early inputs on the state
        for ahead, (shares, largest) in enumerate(zip(self.shares, self._largest, strict=True)):
            if largest:
                wanted = steady - (states + moved / largest).dot(self.gain.T)
                wanted = np.minimum(np.maximum(wanted, self.model.u_min), self.model.u_max)
                change = (wanted - inputs[:, ahead]) * shares
                change *= state.follows_lqr[:, None]
                early[:, ahead] += change
                moved = self.model.predict(moved, shares * change)
            states = self.model.predict(states, inputs[:, ahead] - steady)
        situation.states, situation.early_inputs = states + moved, early

    @cached_property
    def _largest(self) -> list[float]:
        """Of several links, the quickest stands for all in the state that is expected."""
        return [float(shares.max()) for shares in self.shares]


def _steady_input(situation: Situation) -> Array | float:
    return 0.0 if situation.target is None else situation.target.input
