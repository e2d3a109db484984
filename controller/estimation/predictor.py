"""The predictor: from the present state to the one at which a plan starts, `lead` steps on."""

from typing import NamedTuple

import numpy as np

from lossyloop.actuator.buffer import ActuatorRules
from lossyloop.channel.link import LinkModel
from lossyloop.controller.targets import Aim
from lossyloop.plant.model import Array, LinearPlant


class Prediction(NamedTuple):
    states: Array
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
    ) -> None:
        self.lead, self._model, self._rules = lead, model, rules
        self._gain = gain if link.shortest_lag < lead else None
        within = np.cumsum(link.lag_chances)
        self._arrived_within = within[np.minimum(np.arange(lead + 1), link.longest_lag)]

    def predict(self, estimates: Array, inputs: Array, aim: Aim | None) -> Prediction:
        """`inputs` are those expected without this step's packet, as (path, step, input)."""
        if self._gain is not None and self._arrived_within[-1]:
            return self._with_early_inputs(estimates, inputs, aim, self._gain)
        states = estimates
        for ahead in range(self.lead):
            states = self._model.predict(states, inputs[:, ahead])
        return Prediction(states, None)

    def _with_early_inputs(
        self, states: Array, inputs: Array, aim: Aim | None, gain: Array
    ) -> Prediction:
        early = inputs.copy()
        moved = np.zeros_like(states)  # the mean effect of the early inputs on the state
        for ahead, arrived in enumerate(self._arrived_within[:-1]):
            if arrived:
                wanted = _feedback(gain, states + moved / arrived, aim)
                wanted = np.clip(wanted, self._rules.lower, self._rules.upper)
                change = (wanted - inputs[:, ahead]) * (arrived / self._arrived_within[-1])
                early[:, ahead] += change
                moved = self._model.predict(moved, arrived * change)
            states = self._model.predict(states, inputs[:, ahead])
        return Prediction(states + moved / self._arrived_within[-1], early)


def _feedback(gain: Array, states: Array, aim: Aim | None) -> Array:
    if aim is None:
        return np.asarray(-states.dot(gain.T))
    return np.asarray(aim.input - (states - aim.state).dot(gain.T))
