"""A QP with bounds that differ from path to path: on the inputs, the drift and the states."""

from typing import NamedTuple

import numpy as np

from lossyloop.actuator.buffer import Mask
from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.limits.rows import LimitRows
from lossyloop.controller.qp.stabilised import StabilisedCost
from lossyloop.controller.solving.stabilised_qp import Scaled, StabilisedQp
from lossyloop.controller.tracking.target import Target
from lossyloop.plant.model import Array

TOLERANCE = 1e-6  # of an input's unit, or of what that moves a row
# The penalty on a crossing, beside the cost of the cheapest way to move that state. It all but
# minimises the crossing. Not so for a capture point, where that would saturate the inputs.
FIRM, MODERATE = 1e6, 10.0
_LEEWAY = 0.95  # of the way from the target to a limit
_OUT_OF_REACH = 1e3  # times the free optimum: it stands for an open side, which solvers dislike


class Bounds(NamedTuple):
    """Of the inputs step by step, of the drift, and of any limited states. Paths are on axis 0."""

    lower: Array
    upper: Array

    def of(self, paths: Mask | int) -> "Bounds":
        return Bounds(self.lower[paths], self.upper[paths])


class BoundedProgram:
    def __init__(
        self,
        program: QP,
        cost: StabilisedCost,
        limits: LimitRows | None,
        firmness: float = 0.0,
    ) -> None:
        self._program, self._cost, self._limits, self._soft = program, cost, limits, bool(firmness)
        self._firmness = firmness
        self._rows = program.drift.rows
        self.inputs = slice(len(program.layout.offsets))
        self.drifts = slice(self.inputs.stop, self.inputs.stop + len(self._rows))
        self.states = slice(self.drifts.stop, None)
        if limits is not None:
            # Each limit's row is in units of the most that one input moves it.
            self._units = abs(limits.on_policy).max(axis=1, initial=0)
            self._echoes = limits.on_state + limits.on_policy @ cost.gain  # under the free optimum
            self._rows = np.vstack([self._rows, limits.on_policy / self._units[:, None]])
        self._qps: dict[str, StabilisedQp] = {}

    def bounds(self, states: Array, target: Target, directions: Array, needed: Array) -> Bounds:
        """Wherever `directions` is not zero, the drift must go that way at least to `needed`."""
        plant, layout = self._program.problem.plant, self._program.layout
        lower = [
            np.tile((plant.u_min - target.input) / layout.u_max, layout.horizon),
            np.where(directions > 0, needed, -np.inf),
        ]
        upper = [
            np.tile((plant.u_max - target.input) / layout.u_max, layout.horizon),
            np.where(directions < 0, needed, np.inf),
        ]
        if self._limits is not None:
            least, most = self._room_of_states(self._limits, states, target.state)
            coasting = states @ self._limits.on_state.T
            if target.tube_error is not None:
                coasting -= target.tube_error @ self._echoes.T
            lower.append((least - coasting) / self._units)
            upper.append((most - coasting) / self._units)
        return Bounds(np.hstack(lower), np.hstack(upper))

    def ranges(self, z: Array) -> Bounds:
        """The least and the most of each quantity that has bounds."""
        program, rows = self._program, z.dot(self._rows.T)
        if program.layout.size == self.inputs.stop:
            values = np.concatenate([z, rows], axis=-1)
            return Bounds(values, values)
        middle = np.add.reduceat(z * program.centre, program.layout.offsets, -1)
        reach = np.add.reduceat(abs(z) * program.spread, program.layout.offsets, -1)
        return Bounds(np.hstack([middle - reach, rows]), np.hstack([middle + reach, rows]))

    def broken(self, z: Array, bounds: Bounds, tolerance: float) -> Mask:
        least, most = self.ranges(z)
        return ~((least >= bounds.lower - tolerance) & (most <= bounds.upper + tolerance))

    def solve(self, solver: str, centre: Array, bounds: Bounds) -> Array | None:
        """For one path, whose free optimum is `centre`. None if no optimum was found."""
        far = _OUT_OF_REACH * (1 + abs(centre).max())
        lower = np.where(np.isinf(bounds.lower), np.minimum(bounds.upper, 0) - far, bounds.lower)
        upper = np.where(np.isinf(bounds.upper), np.maximum(bounds.lower, 0) + far, bounds.upper)
        if not self._soft and self._cannot_be_met(lower, upper):
            return None
        qp = self._qp(solver)
        answer = qp.solve(centre, lower, upper)
        if answer is None:
            return None
        z = answer.z
        if self._program.problem.mu:
            z[abs(z) < qp.accuracy] = 0.0
        binding = slice(self.drifts.stop if self._soft else None)
        return None if self.broken(z, bounds, TOLERANCE)[binding].any() else z

    def _room_of_states(self, limits: LimitRows, states: Array, targets: Array) -> Bounds:
        least = limits.lower - targets[:, limits.component]
        most = limits.upper - targets[:, limits.component]
        eased = limits.is_capture_point
        if not self._soft:
            # One that ends on its limit could never leave it again.
            least = np.where(eased & (least < 0), _LEEWAY * least, least)
            return Bounds(least, np.where(eased & (most > 0), _LEEWAY * most, most))
        # A capture point that is far outside need only turn back: haste would exhaust the inputs.
        now = states @ limits.at_start.T
        least = np.where(eased, np.minimum(least, now + limits.back_off), least)
        most = np.where(eased, np.maximum(most, now - limits.back_off), most)
        return Bounds(least, most)

    def _cannot_be_met(self, lower: Array, upper: Array) -> bool:
        """By some limit alone. A solver is slow to find that out."""
        program, inputs, states = self._program, self.inputs, self.states
        rows = self._rows[len(program.drift.rows) :, program.layout.offsets]
        middle = rows @ (lower[inputs] + upper[inputs]) / 2
        reach = abs(rows) @ (upper[inputs] - lower[inputs]) / 2
        reach += TOLERANCE  # a plan that brakes at the last moment needs all of its reach
        return bool(((middle - reach > upper[states]) | (middle + reach < lower[states])).any())

    def _qp(self, solver: str) -> StabilisedQp:
        if solver not in self._qps:
            scaled = Scaled.of(self._program, self._cost)
            penalties = self._penalties(scaled) if self._soft else None
            self._qps[solver] = StabilisedQp(self._program, scaled, solver, self._rows, penalties)
        return self._qps[solver]

    def _penalties(self, scaled: Scaled) -> Array:
        """All the steps of one state count alike, in that state's own units."""
        assert self._limits is not None
        component = self._limits.component
        easiest = np.zeros(self._program.layout.states)
        np.maximum.at(easiest, component, scaled.ease(self._limits.on_policy))
        firmness = np.where(self._limits.is_capture_point, MODERATE, self._firmness)
        return np.asarray(firmness * self._units**2 / np.maximum(easiest[component], 1e-300))
