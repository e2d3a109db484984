"""The policy u = eta + Theta e(w) + Lambda nu, and its layout as one vector of variables."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lossyloop.controller.problem import Problem
from lossyloop.plant.model import Array

Index = NDArray[np.intp]

OFFSET, DROPOUT = -1, 0  # signals; noise component c is signal 1 + c
NO_DROPOUT = -1  # in place of a column of Lambda


@dataclass(frozen=True, eq=False)
class Policy:
    """A policy in the paper's shapes and the plant's units, with its cost at one state.

    With several actuators, `lambda_` has a column for each within each step.
    """

    eta: Array
    theta: Array
    lambda_: Array
    expected_cost: float
    regulariser: float
    objective: float


def fed_back_links(problem: Problem) -> Index:
    """Those that have columns in Lambda.

    On a sure link they only duplicate eta, which matters to the regulariser alone.
    """
    is_random = (problem.deliveries > 0) & (problem.deliveries < 1)
    return np.flatnonzero((is_random | (problem.mu > 0)) & problem.dropout_feedback)


class Layout:
    """Where each free entry of [eta Theta Lambda] lies in the vector z of variables.

    z runs row by row, in units of that row's input bound. A row holds its offset, then a gain for
    each signal of each remembered step, oldest first. The signals are each link's nu, and then
    e(w). Gains that cannot lower the objective (on a noiseless component, say) are left out.
    """

    def __init__(self, problem: Problem) -> None:
        self.horizon, self.memory = problem.horizon, problem.memory
        self.states, self.inputs = problem.plant.states, problem.plant.inputs
        self.u_max = problem.input_units
        self._is_confined = problem.constraints is not None  # then the chain applies the bounds
        self.links = len(problem.links)
        self.fed_back_links = fed_back_links(problem)
        noisy = np.flatnonzero(np.diag(problem.noise.stated_covariance))
        self.signals: Index = np.r_[np.full_like(self.fed_back_links, DROPOUT), 1 + noisy]
        self.signal_places: Index = np.r_[self.fed_back_links, self.links + noisy]  # in (nu, e(w))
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

    def dropouts(self) -> Index:
        """For each variable: its column of Lambda, step * links + link, or NO_DROPOUT."""
        _, signal, source = self.entries()
        gains = np.flatnonzero(signal == DROPOUT)
        columns = np.full(self.size, NO_DROPOUT)
        # The gains of one row on one step take the links in turn.
        columns[gains] = source[gains] * self.links + np.resize(self.fed_back_links, len(gains))
        return columns

    def command(self, z: Array, step: int, signals: Array) -> Array:
        """Each path's input at a step, given all signals as (path, step, nu and then e(w))."""
        paths = len(z)
        rows = z[:, self.step_starts[step] : self.step_starts[step + 1]]
        share = rows
        if rows.shape[1] > self.inputs:
            rows = rows.reshape(paths, self.inputs, -1)
            past = signals[:, max(step - self.memory, 0) : step].take(self.signal_places, axis=2)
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
        first_noise = 1 + (self.horizon - 1) * self.links
        whole = np.zeros((len(self.offsets), first_noise + (self.horizon - 1) * self.states))
        whole[self._places()] = z
        return whole[:, 0], whole[:, first_noise:], whole[:, 1:first_noise]

    def pack(self, eta: Array, theta: Array, lambda_: Array) -> Array:
        return np.asarray(np.column_stack([eta, lambda_, theta])[self._places()])

    def _places(self) -> tuple[Index, Index]:
        """Each variable's row and column in [eta Lambda Theta]."""
        row, signal, source = self.entries()
        in_theta = (self.horizon - 1) * self.links + source * self.states + signal
        return row, np.where(signal > DROPOUT, in_theta, 1 + self.dropouts())
