"""Preview: how the free optimum moves if the cost counts from the targets to come."""

import numpy as np

from lossyloop.controller.program.assembly import Program
from lossyloop.controller.program.gates import NO_DROPOUT, gates
from lossyloop.controller.program.policy import DROPOUT, OFFSET
from lossyloop.controller.program.stabilised import StabilisedCost
from lossyloop.plant.model import Array, SteadyState


class Anticipation:
    def __init__(self, program: Program, cost: StabilisedCost) -> None:
        self._program = program
        self._basis, weights = cost.directions
        self._ease = np.divide(1.0, weights, out=np.zeros_like(weights), where=weights > 0)
        row, signal, source = program.layout.entries()
        moving = signal <= DROPOUT
        dropouts = np.where(signal[moving] == OFFSET, NO_DROPOUT, source[moving])
        # The mean of each variable's factor in the applied input.
        self._passed = np.zeros(len(row))
        steps = row[moving] // program.layout.inputs
        self._passed[moving] = gates(program.problem, steps, dropouts).mean()

    def shift(self, ahead: SteadyState) -> Array:
        """`ahead` has a row for each step from the plan's start. The last holds from then on."""
        problem, layout = self._program.problem, self._program.layout
        last = len(ahead.state) - 1
        slopes = np.empty((layout.horizon, layout.inputs))
        pull = problem.Qf @ ahead.state[min(layout.horizon, last)]
        for step in reversed(range(layout.horizon)):
            known = min(step, last)
            slopes[step] = (pull @ problem.plant.B + problem.R @ ahead.input[known]) * layout.u_max
            pull = problem.Q @ ahead.state[known] + pull @ problem.plant.A
        slope = (slopes.ravel()[self._program.row] * self._passed) @ self._basis
        return np.asarray(self._basis @ (slope * self._ease))
