"""Constraints whose bounds differ from path to path: on inputs, drift, rates and states."""

from typing import NamedTuple

import numpy as np

from lossyloop.actuator.buffer import Mask
from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.limits.rows import LimitRows
from lossyloop.controller.qp.policy import DROPOUT, OFFSET
from lossyloop.controller.tracking.target import Target
from lossyloop.plant.model import Array

TOLERANCE = 1e-6  # of an input's unit, or of what that moves a row
LEEWAY = 0.95  # of the way from the target to a limit


class Bounds(NamedTuple):
    """Each is (path, row): the inputs step by step, the drift, the changes, and limited states."""

    lower: Array
    upper: Array

    def of(self, paths: Mask | int) -> "Bounds":
        return Bounds(self.lower[paths], self.upper[paths])


class ConstraintRows:
    """lower <= (the range of each input, rows @ z) <= upper.

    `gain` is that of the unconstrained optimum, which is left to remove the tube error.
    """

    def __init__(self, qp: QP, gain: Array, limits: LimitRows | None, *, soft: bool) -> None:
        self._qp, self.limits, self._soft, self.rows = qp, limits, soft, qp.drift.rows
        self.inputs = slice(len(qp.layout.offsets))
        self.drifts = slice(self.inputs.stop, self.inputs.stop + len(self.rows))
        changes, self.max_changes = _change_rows(qp)
        self.rows = np.vstack([self.rows, changes])
        self.states = slice(self.drifts.stop + len(changes), None)
        if limits is not None:
            # Each limit's row is in units of the most that one input moves it.
            self.units = abs(limits.on_policy).max(axis=1, initial=0)
            self._on_tube_error = limits.on_state + limits.on_policy @ gain
            self.rows = np.vstack([self.rows, limits.on_policy / self.units[:, None]])

    def bounds(
        self, states: Array, target: Target, directions: Array, required: Array | float
    ) -> Bounds:
        """Wherever `directions` is not zero, the drift must go that way by `required` or more."""
        plant, layout = self._qp.problem.plant, self._qp.layout
        lower = [(plant.u_min - target.input) / layout.u_max] * layout.horizon
        upper = [(plant.u_max - target.input) / layout.u_max] * layout.horizon
        lower.append(np.where(directions > 0, required, -np.inf))
        upper.append(np.where(directions < 0, -required, np.inf))
        max_change = self._qp.problem.max_change
        if max_change is not None and target.input_before is not None:
            lower[0] = np.maximum(lower[0], (target.input_before - max_change) / layout.u_max)
            upper[0] = np.minimum(upper[0], (target.input_before + max_change) / layout.u_max)
        if len(self.max_changes):
            upper.append(np.tile(self.max_changes, (len(states), 1)))
            lower.append(-upper[-1])
        if self.limits is not None:
            least, most = self._about_the_target(self.limits, states, target.state)
            free_response = states @ self.limits.on_state.T
            if target.tube_error is not None:
                free_response -= target.tube_error @ self._on_tube_error.T
            lower.append((least - free_response) / self.units)
            upper.append((most - free_response) / self.units)
        return Bounds(np.concatenate(lower, axis=1), np.concatenate(upper, axis=1))

    def ranges(self, z: Array) -> Bounds:
        """The least and the most of each quantity that has bounds."""
        qp, rows = self._qp, z.dot(self.rows.T)
        if qp.layout.size == self.inputs.stop:
            values = np.concatenate([z, rows], axis=-1)
            return Bounds(values, values)
        middle = np.add.reduceat(z * qp.centre, qp.layout.offsets, -1)
        reach = np.add.reduceat(abs(z) * qp.half_width, qp.layout.offsets, -1)
        return Bounds(np.hstack([middle - reach, rows]), np.hstack([middle + reach, rows]))

    def violated(self, z: Array, bounds: Bounds, tolerance: float) -> Mask:
        least, most = self.ranges(z)
        return ~((least >= bounds.lower - tolerance) & (most <= bounds.upper + tolerance))

    def is_out_of_reach(self, lower: Array, upper: Array) -> bool:
        """Whether some limit alone is, within finite bounds. A solver is slow to find that out."""
        inputs, states = self.inputs, self.states
        rows = self.rows[states.start - inputs.stop :, self._qp.layout.offsets]
        middle = rows @ (lower[inputs] + upper[inputs]) / 2
        # A plan that brakes at the last moment needs all of its reach, to the last digit.
        reach = abs(rows) @ (upper[inputs] - lower[inputs]) / 2 + TOLERANCE
        return bool(((middle - reach > upper[states]) | (middle + reach < lower[states])).any())

    def _about_the_target(self, limits: LimitRows, states: Array, targets: Array) -> Bounds:
        least = limits.lower - targets[:, limits.component]
        most = limits.upper - targets[:, limits.component]
        eased = limits.is_capture_point
        if not self._soft:
            # A capture point that ends on its limit could never leave it again.
            least = np.where(eased & (least < 0), LEEWAY * least, least)
            return Bounds(least, np.where(eased & (most > 0), LEEWAY * most, most))
        # Of one that is far outside, require only movement back, to avoid saturation.
        now = states @ limits.at_start.T
        least = np.where(eased, np.minimum(least, now + limits.back_off), least)
        most = np.where(eased, np.maximum(most, now - limits.back_off), most)
        return Bounds(least, most)


def _change_rows(qp: QP) -> tuple[Array, Array]:
    """Each input less the one before it, as rows on z, and the most that they may be.

    They hold for the offsets, which a buffer plays, and for the commands if no packet is lost.
    What is fed back from the noise has the mean zero, and the actuator cuts any excess.
    """
    max_change, layout = qp.problem.max_change, qp.layout
    if max_change is None:
        return np.zeros((0, layout.size)), np.zeros(0)
    most = np.tile(max_change / layout.u_max, layout.horizon - 1)
    in_row = np.arange(len(layout.offsets))[:, None] == qp.row
    changes = (in_row[layout.inputs :] * 1.0 - in_row[: -layout.inputs])[np.isfinite(most)]
    rows = [changes * (qp.signal == OFFSET)]
    if DROPOUT in qp.signal:
        rows.append(changes * (qp.signal <= DROPOUT))
    return np.vstack(rows), np.tile(most[np.isfinite(most)], len(rows))
