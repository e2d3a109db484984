"""The policy u = eta + Theta e(w) + Lambda nu, and its layout as one vector of variables."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lossyloop.controller.problem import Problem
from lossyloop.plant.model import Array

Index = NDArray[np.intp]

OFFSET, DROPOUT = -1, 0  # signals; noise component c is signal 1 + c


@dataclass(frozen=True, eq=False)
class Policy:
    """A policy in the paper's shapes and the plant's units, with its cost at one state."""

    eta: Array
    theta: Array
    lambda_: Array
    expected_cost: float
    regulariser: float
    objective: float


class Layout:
    """Where each free entry of [eta Theta Lambda] lies in the vector z of variables.

    z runs row by row, in units of that row's input bound. A row holds its offset, then a gain for
    each signal of each remembered step, oldest first. Gains that cannot lower the objective
    (on a noiseless component, say) are left out.
    """

    def __init__(self, problem: Problem) -> None:
        self.horizon, self.memory = problem.horizon, problem.memory
        self.states, self.inputs = problem.plant.states, problem.plant.inputs
        self.u_max = problem.input_units
        self._is_confined = problem.constraints is not None  # then the chain applies the bounds
        # On a sure link Lambda only duplicates eta, which matters to the regulariser alone.
        useful = problem.mu > 0 or 0 < problem.losses.mean_delivery < 1
        dropout = [DROPOUT] if problem.dropout_feedback and useful else []
        noisy = 1 + np.flatnonzero(np.diag(problem.noise.stated_covariance))
        self.signals: Index = np.r_[dropout, noisy].astype(np.intp)
        remembered = np.minimum(np.arange(self.horizon), self.memory)
        self._row_sizes = np.repeat(1 + remembered * len(self.signals), self.inputs)
        self.size = int(self._row_sizes.sum())
        self.offsets: Index = np.cumsum(self._row_sizes) - self._row_sizes  # each row's start
        self.step_starts: list[int] = [*self.offsets[:: self.inputs].tolist(), self.size]

    def entries(self) -> tuple[Index, Index, Index]:
        """For each variable: its row, its signal, and the step that the signal comes from."""
        row = np.repeat(np.arange(len(self.offsets)), self._row_sizes)
        gain = np.arange(self.size) - self.offsets[row] - 1
        age, slot = np.divmod(gain, max(len(self.signals), 1))
        signal = np.where(gain < 0, OFFSET, np.append(self.signals, OFFSET)[slot])
        return row, signal, np.maximum(row // self.inputs - self.memory, 0) + age

    def command(self, z: Array, step: int, signals: Array) -> Array:
        """Each path's input at a step, given all signals as (path, step, nu and then e(w))."""
        paths = len(z)
        rows = z[:, self.step_starts[step] : self.step_starts[step + 1]]
        share = rows
        if rows.shape[1] > self.inputs:
            rows = rows.reshape(paths, self.inputs, -1)
            past = signals[:, max(step - self.memory, 0) : step].take(self.signals, axis=2)
            share = rows[:, :, 0] + np.vecdot(rows[:, :, 1:], past.reshape(paths, 1, -1))
        return np.asarray(self._in_plant_units(share) + 0.0)  # which turns -0.0 into 0.0

    def offset_plan(self, z: Array, steps: int) -> Array:
        """The first offsets of each path, as (path, step, input)."""
        shares = z.take(self.offsets[: steps * self.inputs], axis=1).reshape(len(z), steps, -1)
        return self._in_plant_units(shares)

    def _in_plant_units(self, shares: Array) -> Array:
        if not self._is_confined:
            shares = np.minimum(np.maximum(shares, -1.0), 1.0)  # faster than np.clip
        return np.asarray(shares * self.u_max)

    def unpack(self, z: Array) -> tuple[Array, Array, Array]:
        """eta, Theta and Lambda, still in units of the bounds."""
        row, signal, source = self.entries()
        gains = np.zeros((len(self.offsets), self.horizon - 1, 1 + self.states))
        free = signal != OFFSET
        gains[row[free], source[free], signal[free]] = z[free]
        return z[self.offsets], gains[:, :, 1:].reshape(len(gains), -1), gains[:, :, DROPOUT]

    def pack(self, eta: Array, theta: Array, lambda_: Array) -> Array:
        row, signal, source = self.entries()
        columns = np.select(
            [signal == OFFSET, signal == DROPOUT],
            [0, 1 + source],
            default=self.horizon + source * self.states + signal - 1,
        )
        return np.asarray(np.column_stack([eta, lambda_, theta])[row, columns])
