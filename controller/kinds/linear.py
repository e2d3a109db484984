"""Linear feedback, one value a packet: a gain on the estimate, or a law on the measurement."""

from dataclasses import dataclass

import numpy as np

from lossyloop.actuator.buffer import NO_OFFSETS
from lossyloop.controller.stages.stage import Decision, Situation
from lossyloop.plant.model import Array, LinearPlant

_LARGEST_MEMORY = 1e150  # an unstable law stops here, so that its commands stay numbers


@dataclass(frozen=True, eq=False)
class LinearLaw:
    """c(t+1) = A c(t) + B e(t) and u(t) = C c(t) + D e(t), for the error e = r - y.

    A gain has no state c, and D = K.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    # (state, input): 1 where a state is an input's integral term, which must not wind up.
    integrals: Array | None = None
    feedforward: bool = True  # whether the input that holds the setpoint is added to u

    @classmethod
    def gain(cls, K: Array) -> "LinearLaw":
        inputs, outputs = K.shape
        return cls(np.zeros((0, 0)), np.zeros((0, outputs)), np.zeros((inputs, 0)), K)

    def negated(self) -> "LinearLaw":
        return LinearLaw(self.A, self.B, -self.C, -self.D)

    def closed_loop_radius(self, plant: LinearPlant, C: Array) -> float:
        """The largest modulus of a pole on a perfect link, with y = C x and no input bound."""
        closed = np.block(
            [[plant.A - plant.B @ self.D @ C, plant.B @ self.C], [-self.B @ C, self.A]]
        )
        return float(abs(np.linalg.eigvals(closed)).max())


@dataclass(frozen=True, eq=False)
class GainControl:
    """u = -K x, on the state that the chain predicts."""

    K: Array
    plant: LinearPlant
    plan_length = 1

    def decide(self, situation: Situation) -> Decision:
        wanted = -situation.states.dot(self.K.T)
        return _one_value(_within_bounds(wanted, self.plant, situation))


@dataclass(frozen=True, eq=False)
class LawControl:
    """The law moves one step with each decision, whether or not its measurement is new."""

    law: LinearLaw
    plant: LinearPlant
    plan_length = 1

    def start(self, paths: int) -> Array:
        """The law's state c on each path."""
        return np.zeros((paths, len(self.law.A)))

    def decide(self, situation: Situation) -> Decision:
        assert situation.outputs is not None
        law, errors = self.law, -situation.outputs
        memory: Array = situation.memory
        wanted = memory.dot(law.C.T) + errors.dot(law.D.T)
        if situation.target is not None and not law.feedforward:
            wanted -= situation.target.input - self.plant.resting_point.input
        commands = _within_bounds(wanted, self.plant, situation)
        following = memory.dot(law.A.T) + errors.dot(law.B.T)
        if law.integrals is not None:
            excess = (wanted - commands).dot(law.integrals.T)
            winds_up = excess * (following - memory) > 0
            following = np.where(winds_up, memory, following)
        memory[:] = np.clip(following, -_LARGEST_MEMORY, _LARGEST_MEMORY)
        return _one_value(commands)


def _within_bounds(wanted: Array, plant: LinearPlant, situation: Situation) -> Array:
    """`wanted` and the result are deviations from the steady input."""
    steady = 0.0 if situation.target is None else situation.target.input
    return np.asarray(np.clip(wanted, plant.u_min - steady, plant.u_max - steady))


def _one_value(commands: Array) -> Decision:
    return Decision(commands[:, None], np.full(len(commands), NO_OFFSETS))
