"""The paper's QP for one problem, assembled once: cost, input bound, regulariser, drift."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from lossyloop.controller.problem import Problem
from lossyloop.controller.qp.cost import ExpectedCost, expected_cost
from lossyloop.controller.qp.drift import Drift, drift_constraint
from lossyloop.controller.qp.policy import DROPOUT, OFFSET, Layout, Policy
from lossyloop.plant.model import Array


class QP:
    """Minimise cost(z, x) + mu * regulariser(z) subject to peaks(z) <= 1 and the drift.

    It holds constants only. `row`, `signal`, `centre` and `half_width` have an entry for each of z.
    """

    def __init__(
        self,
        problem: Problem,
        constrain: Callable[[Problem, Layout], Drift] = drift_constraint,
    ) -> None:
        self.problem = problem
        self.layout = Layout(problem)
        self.drift = constrain(problem, self.layout)
        self.row, self.signal, _ = self.layout.entries()
        # A row's command lies within half_width @ |z| of centre @ z, and can reach both ends.
        self.centre = np.select([self.signal == OFFSET, self.signal == DROPOUT], [1.0, 0.5], 0.0)
        self.half_width = 1 - self.centre
        self.price = problem.mu * self.layout.u_max.max() / 2  # of max |z_j|, beside half the cost

    @cached_property
    def cost(self) -> ExpectedCost:
        return expected_cost(self.problem, self.layout)

    def head(self, steps: int) -> "QP":
        """The same QP with every variable after the first steps held at zero."""
        head, cost = copy(self), self.cost
        head.layout = Layout(replace(self.problem, horizon=steps))
        size = head.layout.size  # z runs step by step, so these come first
        blocks = []
        for index, block in cost.blocks:
            kept = index < size
            if kept.any():
                blocks.append((index[kept], block[np.ix_(kept, kept)]))
        head.cost = replace(
            cost, blocks=blocks, coupling=cost.coupling[:size], linear=cost.linear[:size]
        )
        head.drift = replace(
            self.drift, rows=self.drift.rows[:, :size], backup=self.drift.backup[:size]
        )
        head.row, head.signal = self.row[:size], self.signal[:size]
        head.centre, head.half_width = self.centre[:size], self.half_width[:size]
        return head

    def peaks(self, z: Array) -> Array:
        """The largest command that each row can give, as a share of its bound."""
        starts = self.layout.offsets
        peaks: Array = abs(np.add.reduceat(z * self.centre, starts, -1))
        peaks += np.add.reduceat(abs(z) * self.half_width, starts, -1)
        return peaks

    def policy(self, z: Array, state: Array, cost: float | None = None) -> Policy:
        """`cost` is the expected cost, where the caller knows it more accurately."""
        if self.problem.constraints is None:
            z = z / np.maximum(self.peaks(z), 1.0)[self.row]  # rounding, which a run clips
        u_max = self.layout.u_max
        bounds = np.tile(u_max, self.layout.horizon)
        eta, theta, lambda_ = self.layout.unpack(z)
        if cost is None:
            cost = self.cost(z, state)
        largest = np.maximum.reduceat(abs(z), self.layout.step_starts[:-1])
        regulariser = float(u_max.max() * largest.sum())
        return Policy(
            eta=eta * bounds,
            theta=theta * bounds[:, None],
            lambda_=lambda_ * bounds[:, None],
            expected_cost=cost,
            regulariser=regulariser,
            objective=cost + self.problem.mu * regulariser,
        )


class Formulation(Protocol):
    """One way to solve a QP."""

    accuracy: float  # the solver's; smaller entries of its z are made exactly zero

    def solve(self, states: Array, directions: Array, required: Array | float) -> Array:
        """A z for each state, or a row of NaN where the solver failed.

        Wherever `directions` is not zero, directions * (drift.rows @ z) >= required.
        """
