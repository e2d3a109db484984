"""The stages that exact timing adds to the chain."""

from dataclasses import dataclass

from lossyloop.controller.stages.stage import Situation, Stateless, Transmission
from lossyloop.plant.model import Array


@dataclass(frozen=True, eq=False)
class PhasePredictor(Stateless):
    """From the sample to the start of the actuator's step, a part p of a step later.

    x(t + p) = A_p x(t) + B_p u(t - 1), in deviations from the target.
    """

    A: Array
    B: Array

    def step(self, state: None, situation: Situation) -> None:
        inputs = situation.expected_inputs_from(situation.now - 1)[:, 0]
        if situation.target is not None:
            inputs = inputs - situation.target.input
        situation.states = situation.states.dot(self.A.T) + inputs.dot(self.B.T)


class OnMeasurement(Stateless):
    """A controller that acts when a measurement arrives sends nothing for one that does not."""

    def step(self, state: None, situation: Situation, own: Transmission) -> None:
        own.sent = own.sent & situation.is_measured
