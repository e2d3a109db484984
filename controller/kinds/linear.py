"""Linear feedback, one value a packet: a gain on the estimate, or a law on the measurement."""

from dataclasses import dataclass

import numpy as np

from lossyloop.actuator.buffer import NO_OFFSETS, Mask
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
    # (state, output): for a derivative on the measurement, its state at rest for each unit of e.
    derivatives: Array | None = None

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


@dataclass(slots=True, eq=False)
class LawState:
    memory: Array  # c
    was_measured: Mask  # whether each output had been measured by the last step
    setpoints: Array | float = 0.0  # those of the last step
    in_force: Array | None = None  # out of the actuator's limiter, if every command arrives


@dataclass(frozen=True, eq=False)
class LawControl:
    """The law moves one step with each decision, whether or not its measurement is new."""

    law: LinearLaw
    plant: LinearPlant
    plan_length = 1

    def start(self, paths: int) -> LawState:
        memories, outputs = self.law.B.shape
        return LawState(np.zeros((paths, memories)), np.zeros((paths, outputs), bool))

    def decide(self, situation: Situation) -> Decision:
        assert situation.outputs is not None
        law, errors = self.law, -situation.outputs
        state: LawState = situation.memory
        if law.derivatives is not None:
            _hide_setpoints(state, law.derivatives, errors, situation)
        memory = state.memory
        wanted = memory.dot(law.C.T) + errors.dot(law.D.T)
        if situation.target is not None and not law.feedforward:
            wanted -= situation.target.input - self.plant.resting_point.input
        commands = _within_bounds(wanted, self.plant, situation)
        following = memory.dot(law.A.T) + errors.dot(law.B.T)
        if law.integrals is not None:
            excess = (wanted - _within_reach(state, commands, situation)).dot(law.integrals.T)
            winds_up = excess * (following - memory) > 0
            following = np.where(winds_up, memory, following)
        memory[:] = np.clip(following, -_LARGEST_MEMORY, _LARGEST_MEMORY)
        return _one_value(commands)


def _hide_setpoints(
    state: LawState, derivatives: Array, errors: Array, situation: Situation
) -> None:
    """A derivative's state jumps with the setpoint, and starts at rest on the first measurement."""
    assert situation.measured_at is not None
    state.memory += (np.zeros_like(errors) + situation.setpoints - state.setpoints) @ derivatives.T
    starts = (~state.was_measured).dot(derivatives.T != 0)
    np.copyto(state.memory, errors @ derivatives.T, where=starts)
    state.setpoints, state.was_measured = situation.setpoints, situation.measured_at >= 0


def _within_reach(state: LawState, commands: Array, situation: Situation) -> Array:
    """As far as the actuator can follow. Its rounding is left out, or an integral would stick."""
    actuators = [own.history.actuator for own in situation.outgoing]
    if not any(rules.limiter for rules in actuators):
        return commands
    if state.in_force is None:
        first = situation.joined([rules.first_input for rules in actuators])
        state.in_force = np.tile(first, (len(commands), 1))
    wanted = commands + (0.0 if situation.target is None else situation.target.input)
    reached = wanted.copy()
    for own, rules in zip(situation.outgoing, actuators, strict=True):
        if limiter := rules.limiter:
            within = limiter.within_reach(state.in_force[:, own.inputs], wanted[:, own.inputs])
            reached[:, own.inputs], state.in_force[:, own.inputs] = within, limiter.nearest(within)
    return np.asarray(commands + (reached - wanted))


def _within_bounds(wanted: Array, plant: LinearPlant, situation: Situation) -> Array:
    """`wanted` and the result are deviations from the steady input."""
    steady = 0.0 if situation.target is None else situation.target.input
    return np.asarray(np.clip(wanted, plant.u_min - steady, plant.u_max - steady))


def _one_value(commands: Array) -> Decision:
    return Decision(commands[:, None], np.full(len(commands), NO_OFFSETS))
