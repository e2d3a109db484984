"""The stages around a law that runs as it is, with no filter before it and no trigger after it."""

import numpy as np

from lossyloop.actuator.buffer import Mask
from lossyloop.controller.targets import Aim
from lossyloop.controller.triggers import Proposal
from lossyloop.plant.model import Array
from lossyloop.plant.sensor import Readings


class LastMeasurement:
    """Keeps the newest measurement that has arrived. Paths are on axis 0."""

    def __init__(self, C: Array, start: Array, paths: int) -> None:
        """Until a measurement arrives, the state is taken to be `start`."""
        self._C, self._inverse = C, np.linalg.pinv(C)
        self._outputs = np.tile(C @ start, (paths, 1))
        self.measured_at = np.full(paths, -1)

    def receive(self, readings: Readings, arrived: Mask) -> None:
        is_newer = arrived & (self.measured_at < readings.step)
        np.copyto(self._outputs, readings.values[:, -1], where=is_newer[:, None])
        self.measured_at[is_newer] = readings.step

    def oldest_input_needed(self, step: int, settled: int) -> int:
        return step

    def estimate(self, step: int, first: int, inputs: Array) -> Array:
        """The shortest state that explains the measurement. A law acts on `outputs` instead."""
        return np.asarray(self._outputs.dot(self._inverse.T))

    def outputs(self, aim: Aim | None) -> Array:
        """The measurement less its setpoint: y - r."""
        if aim is None:
            return self._outputs.copy()
        return np.asarray(self._outputs - aim.state.dot(self._C.T))


class EveryStep:
    def worth_sending(self, proposal: Proposal) -> Mask:
        return np.ones(len(proposal.plans), bool)
