"""The plant under exact timing: its input changes within a step, and its cost is a time average.

Times are in steps, and paths are on axis 0.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lossyloop.plant.held_input import HeldInput
from lossyloop.plant.inputs import Pieces as Pieces
from lossyloop.plant.model import Array, LinearPlant, SteadyState, discretise
from lossyloop.plant.noise import Noise
from lossyloop.plant.truth import ContinuousPlant, LinearTruth

Mask = NDArray[np.bool_]


class TimedStep(NamedTuple):
    states: Array  # the next ones, before the noise
    costs: Array  # the mean of x'Qx + u'Ru over the step, and over the noise within it


@dataclass(slots=True, eq=False)
class TimedState:
    earlier: Pieces  # those of the actuator's last step


@dataclass(frozen=True, eq=False)
class TimedPlant:
    """Each of the actuator's steps begins `phase` after the plant's sample."""

    model: LinearPlant  # continuous: the true plant if that is linear, and else its model
    truth: LinearTruth | ContinuousPlant
    noise: Noise | None  # None if none is added
    Q: Array
    R: Array
    phase: float
    first_input: Array

    def start(self, paths: int) -> TimedState:
        return TimedState([(np.zeros(paths), np.tile(self.first_input, (paths, 1)))])

    def step(
        self,
        state: TimedState,
        states: Array,
        pieces: Pieces,
        target: SteadyState,
        retired: Mask | None = None,
    ) -> TimedStep:
        """`pieces` are those of the actuator's step, and `target` is what costs nothing."""
        held = self.held_inputs(state.earlier, pieces)
        state.earlier = pieces
        if isinstance(self.truth, LinearTruth):
            return self._linear_step(states, held, target)
        following = states
        for durations, inputs in held:
            following = self.truth.hold(following, inputs, durations, retired)
        return TimedStep(following, self.explain(states, held, following, target)[1])

    def explain(
        self, states: Array, held: list[tuple[Array, Array]], following: Array, target: SteadyState
    ) -> tuple[Array, Array]:
        """By how much the model misses `following`, and the costs on the way there.

        The plant is taken to be its model and a constant disturbance that makes up the difference.
        """
        missed = following - self._linear_step(states, held, target).states
        return missed, self._linear_step(states, held, target, missed).costs

    def held_inputs(self, earlier: Pieces, pieces: Pieces) -> list[tuple[Array, Array]]:
        """The durations and values of the inputs between two samples."""
        if self.phase:
            pieces = [
                *((np.maximum(times - (1 - self.phase), 0), inputs) for times, inputs in earlier),
                *((np.minimum(times + self.phase, 1), inputs) for times, inputs in pieces),
            ]
        ends = [times for times, _ in pieces[1:]] + [1.0]
        held = [(end - times, inputs) for (times, inputs), end in zip(pieces, ends, strict=True)]
        return [piece for piece in held if np.count_nonzero(piece[0])]

    def _linear_step(
        self,
        states: Array,
        held: list[tuple[Array, Array]],
        target: SteadyState,
        missed: Array | None = None,
    ) -> TimedStep:
        """On the deviations from the target, which a constant disturbance d moves too."""
        size, inputs_end = self.model.states, self.model.states + self.model.inputs
        load = 0.0 if self.noise is None or self.noise.mean is None else self.noise.mean
        drift = self.model.predict(*target) + load - target.state
        if missed is not None:
            drift = drift + missed
        motion = self._disturbed if np.count_nonzero(drift) else self._undisturbed
        z = np.empty((len(states), inputs_end + size * (motion is not self._undisturbed)))
        z[:, :size] = states - target.state
        if z.shape[1] > inputs_end:
            z[:, inputs_end:] = drift @ self._disturbance_of_drift.T
        costs = np.full(len(states), self.noise_cost)
        for durations, inputs in held:
            z[:, size:inputs_end] = inputs - target.input
            z, cost = motion.move(z, durations)
            costs += cost
        return TimedStep(z[:, :size] + (target.state - load), costs)

    @cached_property
    def noise_cost(self) -> float:
        """What the noise adds within a step. One that is given per step acts at the step's end."""
        if self.noise is None or self.noise.intensity is None:
            return 0.0
        assert self.model.dt
        size = self.model.states
        weight = self._undisturbed.over(1.0).cost_integral[:size, :size]
        return float(np.sum(weight * self.noise.intensity)) * self.model.dt

    @cached_property
    def _undisturbed(self) -> HeldInput:
        return held_input(self.model, self.Q, self.R)

    @cached_property
    def _disturbed(self) -> HeldInput:
        """With z = (x, u, d)."""
        assert self.model.dt
        A, B = self.model.matrices(continuous=True)
        weight = _weight(self.Q, self.R, np.zeros_like(A))
        return HeldInput(A, np.hstack([B, np.eye(len(A))]), self.model.dt, weight)

    @cached_property
    def _disturbance_of_drift(self) -> Array:
        """From how far d moves the state in a step, to d."""
        size = self.model.states
        return np.asarray(np.linalg.pinv(self._disturbed.over(1.0).change[:size, -size:]))


def held_input(plant: LinearPlant, Q: Array, R: Array) -> HeldInput:
    """That of a continuous plant, with z = (x, u) and the cost x'Qx + u'Ru."""
    assert plant.dt
    return HeldInput(*plant.matrices(continuous=True), plant.dt, _weight(Q, R))


def over_phase(plant: LinearPlant, phase: float) -> tuple[Array, Array]:
    """A and B of a continuous plant over that part of a step."""
    assert plant.dt
    return discretise(*plant.matrices(continuous=True), phase * plant.dt)


def before_phase(plant: LinearPlant, phase: float) -> Array:
    """The part of B that is due to the input over that first part of a step."""
    return over_phase(plant, 1 - phase)[0] @ over_phase(plant, phase)[1]


def _weight(*blocks: Array) -> Array:
    from scipy.linalg import block_diag

    return np.asarray(block_diag(*blocks))
