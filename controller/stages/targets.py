"""The stages that set the target, and take it from what the kind is given."""

from dataclasses import dataclass

import numpy as np

from lossyloop.controller.stages.stage import Situation, Stateless
from lossyloop.controller.tracking.reference import Reference
from lossyloop.controller.tracking.target import Target
from lossyloop.plant.model import Array, SteadyState


@dataclass(frozen=True, eq=False)
class FixedTarget:
    """One steady state for ever."""

    point: SteadyState

    def start(self, paths: int) -> Target:
        return Target(np.tile(self.point.state, (paths, 1)), np.tile(self.point.input, (paths, 1)))

    def step(self, state: Target, situation: Situation) -> None:
        situation.target = state
        situation.states = situation.estimates - state.state


@dataclass(slots=True, eq=False)
class SetpointState:
    point: SteadyState
    row: int = 0  # of the schedule
    chosen_at: int | None = None


@dataclass(frozen=True, eq=False)
class Setpoints:
    """The steady state that gives the scheduled setpoint, in spite of any disturbance."""

    reference: Reference
    disturbance_matrix: Array | None  # takes the estimated disturbances to the states
    period: int  # the target moves only once in so many steps
    preview: int  # and is known for so many steps to come

    def start(self, paths: int) -> SetpointState:
        return SetpointState(self._scheduled(0, paths))

    def step(self, state: SetpointState, situation: Situation) -> None:
        step = situation.step
        if state.chosen_at is None or step // self.period > state.chosen_at // self.period:
            row = int(self.reference.rows_at(step))
            if self.disturbance_matrix is not None:
                assert situation.disturbances is not None
                disturbances = situation.disturbances @ self.disturbance_matrix.T
                steady = self.reference.steady_states
                state.point = steady.split(
                    steady.points(self.reference.setpoints[row], disturbances)
                )
            elif row != state.row:
                state.point = self._scheduled(row, len(situation.states))
            state.row, state.chosen_at = row, step
        situation.target = Target(*state.point, self._ahead(state.chosen_at, state.row))
        situation.states = situation.estimates - state.point.state

    def _scheduled(self, row: int, paths: int) -> SteadyState:
        states, inputs = self.reference.targets
        return SteadyState(np.tile(states[row], (paths, 1)), np.tile(inputs[row], (paths, 1)))

    def _ahead(self, step: int, row: int) -> SteadyState | None:
        if not self.preview:
            return None
        rows = self.reference.rows_at(step + np.arange(self.preview + 1))
        if rows[-1] == row:
            return None
        states, inputs = self.reference.targets
        return SteadyState(states[rows] - states[row], inputs[rows] - inputs[row])


@dataclass(frozen=True, eq=False)
class OutputError(Stateless):
    """y - r, for a law on the measurement."""

    C: Array

    def step(self, state: None, situation: Situation) -> None:
        assert situation.outputs is not None and situation.target is not None
        situation.setpoints = situation.target.state.dot(self.C.T)
        situation.outputs -= situation.setpoints
