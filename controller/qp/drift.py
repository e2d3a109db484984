"""The drift constraint, which keeps the orthogonal part of the state mean-square bounded.

For each component j of x_o with |x_j| >= radius + epsilon, over the n steps of an interval:

    sign(x_j) * ((A_o^n)' R_n E[input])_j <= -margin

The input is the applied one and the margin is p * zeta, or, with drift = "paper", the input is
the command and the margin is zeta. With several links, p is `Modes.effective_delivery`.
"""

from dataclasses import dataclass

import numpy as np

from lossyloop.controller.problem import LEAST_MARGIN, Problem
from lossyloop.controller.qp.loss_indicators import loss_indicators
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
    row, signal, _ = layout.entries()
    moving = np.flatnonzero((signal <= DROPOUT) & (row < problem.interval * layout.inputs))
    is_offset = signal[moving] == OFFSET
    dropouts = layout.dropouts()[moving]
    if problem.drift == "applied":
        chance = loss_indicators(problem, row[moving], dropouts).mean()
        margin, deliveries = problem.drift_delivery * problem.zeta, problem.input_deliveries
    else:
        chance = np.where(is_offset, 1.0, problem.deliveries[dropouts % layout.links])
        margin, deliveries = problem.zeta, np.ones(layout.inputs)
    displacement = problem.modes.displacement(problem.interval)
    rows = np.zeros((len(displacement), layout.size))
    rows[:, moving] = displacement[:, row[moving]] * chance
    backup = np.zeros_like(rows.T)
    backup[moving[is_offset]] = feasible_push(displacement, deliveries, chance[is_offset], margin)
    return scaled_drift(problem, rows, backup, margin)


def feasible_push(displacement: Array, deliveries: Array, chances: Array, margin: float) -> Array:
    """An interval's offsets, as a matrix on d, that move x_o by margin * d in expectation.

    pinv(R_n D) margin d is within the input bound, for the deliveries D of the inputs. An offset
    is applied with a chance of at least its delivery, and is scaled down by their ratio.
    """
    weights = np.resize(deliveries / deliveries.max(), len(chances))
    mean_inputs = weights[:, None] * np.linalg.pinv(displacement * weights) * margin
    return np.asarray(mean_inputs / np.where(chances > 0, chances, 1.0)[:, None])


def scaled_drift(problem: Problem, rows: Array, backup: Array, margin: float) -> Drift:
    unit = float(np.abs(rows).sum(axis=1).max())
    threshold = problem.radius + problem.epsilon
    # Each link's dropout gains add to the unit, but not to what the inputs can do.
    enforceable = margin / unit >= LEAST_MARGIN * problem.deliveries.max() / len(problem.links)
    return Drift(
        rows / unit, backup, margin / unit, problem.modes.projection, threshold, bool(enforceable)
    )
