"""Targets: the stage of the chain that says what the kinds should regulate to."""

from typing import NamedTuple, Protocol

import numpy as np

from lossyloop.actuator.buffer import Mask
from lossyloop.controller.tracking.reference import Reference
from lossyloop.plant.model import Array, SteadyState


class Aim(NamedTuple):
    """A steady state, and the input that holds it, on each path."""

    state: Array
    input: Array
    # Where the target will be, from here, in each step from the plan's start. None if it stays.
    ahead: SteadyState | None = None
    stray: Array | None = None  # the part of each deviation that the limits overlook: see `Tube`

    def of(self, paths: Mask) -> "Aim":
        stray = None if self.stray is None else self.stray[paths]
        return Aim(self.state[paths], self.input[paths], self.ahead, stray)


class Target(Protocol):
    def aim(self, step: int, estimates: Array) -> Aim | None:
        """For a plan that starts at `step`, given the present estimates. None stands for zero."""


class Origin:
    def aim(self, step: int, estimates: Array) -> None:
        return None


class Fixed:
    """One steady state for ever."""

    def __init__(self, point: SteadyState, paths: int) -> None:
        self._aim = Aim(np.tile(point.state, (paths, 1)), np.tile(point.input, (paths, 1)))

    def aim(self, step: int, estimates: Array) -> Aim:
        return self._aim


class Setpoints:
    def __init__(
        self, reference: Reference, spread: Array | None, *, period: int, foresight: int
    ) -> None:
        """The target moves only once a `period`, and is known for `foresight` steps to come.

        With `spread`, each estimate ends with loads, which it takes to the states.
        """
        self._reference, self._spread = reference, spread
        self._period, self._foresight = period, foresight
        self._aim: Aim | None = None
        self._row, self._renewal = -1, 0

    def aim(self, step: int, estimates: Array) -> Aim:
        if self._aim is None or step >= self._renewal:
            self._renewal = (step // self._period + 1) * self._period
            row = int(self._reference.rows_at(step))
            if self._aim is None or row != self._row or self._spread is not None:
                self._aim = Aim(*self._steady_states(row, estimates))
            self._row = row
            if self._foresight:
                self._aim = self._aim._replace(ahead=self._ahead(step, row))
        return self._aim

    def _steady_states(self, row: int, estimates: Array) -> SteadyState:
        reference, copies = self._reference, (len(estimates), 1)
        if self._spread is None:
            states, inputs = reference.targets
            return SteadyState(np.tile(states[row], copies), np.tile(inputs[row], copies))
        loads = estimates[:, len(self._spread) :] @ self._spread.T
        steady = reference.steady_states
        return steady.split(steady.points(reference.setpoints[row], loads))

    def _ahead(self, step: int, row: int) -> SteadyState | None:
        rows = self._reference.rows_at(step + np.arange(self._foresight + 1))
        if rows[-1] == row:
            return None
        states, inputs = self._reference.targets
        return SteadyState(states[rows] - states[row], inputs[rows] - inputs[row])
