"""A user's own plant, which stands behind the plant node and is asked for each next state."""

import numpy as np

from lossyloop.launch.nodes.serve_plant import given_up
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.protocol.codec import Rejected
from lossyloop.protocol.errors import PeerLost
from lossyloop.protocol.messages import Input, State, Stop
from lossyloop.protocol.role import UP
from lossyloop.protocol.station import Station


class ExternalPlant:
    def __init__(self, station: Station, model: LinearPlant) -> None:
        self._station, self._model = station, model

    def state(self, step: int) -> Array:
        states = self._model.shown
        while True:
            received = self._station.expect(UP)
            if received is None:
                if self._station.departed():
                    raise PeerLost("The external plant has closed its connection.")
                continue
            _, message = received
            if type(message) is Stop:
                raise PeerLost(given_up(message, "external plant").reason)
            if type(message) is State and message.step == step and len(message.x) == states:
                return np.append(message.x, self._model.x0[states:])
            due = f"the state of step {step} is due, with {states} entries"
            self._station.drop(UP, Rejected(due))

    def evolve(self, state: Array, applied: Input) -> tuple[Array, Array, float]:
        """Its noise is whatever the linear model does not explain."""
        self._station.send(UP, applied)
        following = self.state(applied.step + 1)
        predicted, shown = self._model.predict(state, np.array(applied.u)), self._model.shown
        following[shown:] = predicted[shown:]  # it tells no hidden state
        return following, following - predicted, np.nan
