"""The drift constraint, which keeps the orthogonal part of the state mean-square bounded.

For each component j of x_o with |x_j| >= radius + epsilon, over the n steps of an interval:

    sign(x_j) * ((A_o^n)' R_n E[input])_j <= -margin

The input is the applied one and the margin is p * zeta, or, with drift = "paper", the input is
the command and the margin is zeta.
"""

from dataclasses import dataclass

import numpy as np

from lossyloop.controller.problem import LEAST_MARGIN, Problem
from lossyloop.controller.qp.loss_indicators import NO_DROPOUT, loss_indicators
from lossyloop.controller.qp.policy import DROPOUT, OFFSET, Layout
from lossyloop.plant.model import Array

OUT_OF_REACH = 4.0  # of any row of the drift, and of any variable within the paper's bound


@dataclass(frozen=True, eq=False)
class Drift:
    """`rows @ z` is the expected drift. The policy `backup @ d` has the drift `margin * d`.

    For any d with entries in [-1, 1] that policy meets the input bound too, so the QP is
    always feasible. Drifts are in units that keep `rows @ z` within [-2, 2].
    """

    rows: Array
    backup: Array
    margin: float
    projection: Array
    threshold: float
    enforceable: bool = True

    def directions(self, states: Array) -> Array:
        """The way that each component must move: -1 or 1, or 0 where it is free."""
        return self.inward(states.dot(self.projection.T))

    def inward(self, orthogonal: Array) -> Array:
        whole_thresholds_out = np.trunc(orthogonal / -self.threshold)  # 0 within the threshold
        return np.asarray(np.sign(whole_thresholds_out))


def drift_bounds(directions: Array, required: Array | float) -> tuple[Array, Array]:
    """Lower and upper bounds on `rows @ z`. A side that is free lies out of reach."""
    middle = directions * (required + OUT_OF_REACH)
    return middle - OUT_OF_REACH, middle + OUT_OF_REACH


def drift_constraint(problem: Problem, layout: Layout) -> Drift:
    if not problem.has_drift:
        nothing = np.zeros((0, layout.size))
        return Drift(nothing, nothing.T, 1.0, np.zeros((0, layout.states)), np.inf)
    row, signal, source = layout.entries()
    moving = np.flatnonzero((signal <= DROPOUT) & (row < problem.interval * layout.inputs))
    is_offset = signal[moving] == OFFSET
    delivery = problem.losses.mean_delivery
    if problem.drift == "applied":
        dropouts = np.where(is_offset, NO_DROPOUT, source[moving])
        chance = loss_indicators(problem, row[moving] // layout.inputs, dropouts).mean()
        margin = delivery * problem.zeta
    else:
        chance = np.where(is_offset, 1.0, delivery)
        margin = problem.zeta
    displacement = problem.modes.displacement(problem.interval)
    rows = np.zeros((len(displacement), layout.size))
    rows[:, moving] = displacement[:, row[moving]] * chance
    backup = np.zeros_like(rows.T)
    backup[moving[is_offset]] = np.linalg.pinv(displacement) * margin / chance[is_offset, None]
    return scaled_drift(problem, rows, backup, margin)


def scaled_drift(problem: Problem, rows: Array, backup: Array, margin: float) -> Drift:
    unit = float(np.abs(rows).sum(axis=1).max())
    threshold = problem.radius + problem.epsilon
    enforceable = margin / unit >= LEAST_MARGIN * problem.losses.mean_delivery
    return Drift(
        rows / unit, backup, margin / unit, problem.modes.projection, threshold, enforceable
    )
