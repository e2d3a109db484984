"""The predictor: from the present state to the one at which a plan starts, `lead` steps on."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lossyloop.actuator.buffer import ActuatorRules
from lossyloop.channel.link import LinkModel
from lossyloop.controller.targets import Aim
from lossyloop.plant.model import Array, LinearPlant

_AT_ZERO = np.zeros(1)


class Prediction(NamedTuple):
    states: Array  # less the target
    early: Array | None  # (path, step before the plan, input), for a packet that comes early


class Predictor:
    """With a `gain`, a packet that comes early acts at once, by u = -gain x within the bounds.

    Each of its values is played only if the packet has come by then. So each is chosen for the
    state that is expected given that, and the plan itself for a packet that is in by its start.
    An early value that is seldom played stays near the old one: the controller would otherwise
    know less of what the actuator does, which costs more than the early start gains.
    """

    def __init__(
        self,
        model: LinearPlant,
        lead: int,
        link: LinkModel,
        rules: ActuatorRules,
        gain: Array | None,
        paths: int,
    ) -> None:
        self.lead, self._rules = lead, rules
        self._model = replace(model, operating_point=None)
        self._gain = gain if link.shortest_lag < lead else None
        within = np.cumsum(link.lag_chances)
        self._arrived_within = within[np.minimum(np.arange(lead + 1), link.longest_lag)]
        # On the other paths the last plan had its reasons to differ, so it plays on.
        self.follows_lqr = np.full(paths, model.limits is None)

    def predict(self, estimates: Array, inputs: Array, aim: Aim | None) -> Prediction:
        """`inputs` are those expected without this step's packet, as (path, step, input)."""
        states, resting = estimates, _AT_ZERO
        if aim is not None:
            # About a steady state, neither the operating point nor a load plays any part.
            states, resting = estimates - aim.state, aim.input
        if self._gain is not None and self._arrived_within[-1]:
            return self._with_early_inputs(states, inputs, resting, self._gain)
        for ahead in range(self.lead):
            states = self._model.predict(states, inputs[:, ahead] - resting)
        return Prediction(states, None)

    def _with_early_inputs(
        self, states: Array, inputs: Array, resting: Array, gain: Array
    ) -> Prediction:
        early = inputs.copy()
        moved = np.zeros_like(states)  # the mean effect of the early inputs on the state
        for ahead, arrived in enumerate(self._arrived_within[:-1]):
            if arrived:
                wanted = self._rules.bounded(resting - (states + moved / arrived).dot(gain.T))
                change = (wanted - inputs[:, ahead]) * (arrived / self._arrived_within[-1])
                change *= self.follows_lqr[:, None]
                early[:, ahead] += change
                moved = self._model.predict(moved, arrived * change)
            states = self._model.predict(states, inputs[:, ahead] - resting)
        return Prediction(states + moved / self._arrived_within[-1], early)
