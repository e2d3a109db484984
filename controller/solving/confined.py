"""Solves a QP about a target, with unequal bounds and soft state limits.

A quick answer that ignores them stands wherever it happens to meet them. Otherwise the limits are
hard, if they can be met, and else the plan crosses them as little as it can.
"""

from functools import cached_property
from itertools import product

import numpy as np

from lossyloop.actuator.buffer import Mask
from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.limits.rows import limit_rows
from lossyloop.controller.qp.policy import Policy
from lossyloop.controller.qp.preview import Preview
from lossyloop.controller.qp.stabilised import StabilisedCost
from lossyloop.controller.solving.bounded_program import (
    FIRM,
    MODERATE,
    TOLERANCE,
    BoundedProgram,
    Bounds,
)
from lossyloop.controller.solving.choice import DAQP_MOST_VARIABLES
from lossyloop.controller.solving.planner import Planner, Solution
from lossyloop.controller.tracking.target import Target
from lossyloop.plant.model import Array


class ConfinedPlanner:
    def __init__(self, program: QP) -> None:
        problem, layout = program.problem, program.layout
        assert problem.constraints is not None
        self.qp, self._cost = program, StabilisedCost(program)
        margins = problem.constraints.margins
        hard, soft = limit_rows(program, margins) if margins else (None, None)
        self._hard = BoundedProgram(program, self._cost, hard)
        firmnesses = (FIRM, MODERATE) if margins else ()
        self._soft = [BoundedProgram(program, self._cost, soft, each) for each in firmnesses]
        offsets_only = layout.size == len(layout.offsets) and not problem.mu
        is_bounded = np.isfinite([problem.plant.u_min, problem.plant.u_max]).all()
        self._even_bounds = Planner(program) if is_bounded and not offsets_only else None
        self._solvers = ["piqp"]
        if offsets_only and layout.size + (len(hard.lower) if hard else 0) <= DAQP_MOST_VARIABLES:
            self._solvers = ["piqp", "daqp"] if problem.solver == "piqp" else ["daqp", "piqp"]

    def solve(
        self,
        states: Array,
        directions: Array | None = None,
        base: Array | None = None,
        target: Target | None = None,
    ) -> Solution:
        """As `Planner.solve`, for deviations from `aim`."""
        drift, layout = self.qp.drift, self.qp.layout
        if directions is None:
            directions = drift.directions(states)
        if target is None:
            target = Target(np.zeros_like(states), np.zeros((len(states), layout.inputs)))
        needed = directions * drift.margin + (0.0 if base is None else base @ drift.rows.T)
        bounds = self._hard.bounds(states, target, directions, needed)
        centres = states.dot(self._cost.gain.T) + self._cost.rest
        if target.ahead is not None:
            centres += self._anticipation.shift(target.ahead)

        z, fell_back = centres.copy(), np.zeros(len(states), bool)
        left = np.ones(len(states), bool)
        if not self.qp.problem.mu:
            left[:] = self._hard.broken(z, bounds, 0.0).any(axis=1)
        if self._even_bounds and target.ahead is None and left.any():
            start = None if base is None else base[left]
            z[left], fell_back[left], *_ = self._even_bounds.solve(
                states[left], directions[left], start
            )
            left[left] = ~self._stands(z[left], bounds.of(left))
        departs = np.full(len(states), target.ahead is not None)
        if not left.any():
            return Solution(z, fell_back, departs)

        programs = [(self._hard, bounds)]
        if self._soft:
            soft_bounds = self._soft[0].bounds(states, target, directions, needed)
            programs += [(soft, soft_bounds) for soft in self._soft]
        for path in np.flatnonzero(left).tolist():
            found, fell_back[path] = self._solve_one(path, centres[path], programs)
            if found is None and directions[path].any():
                found = drift.backup @ directions[path] + (0.0 if base is None else base[path])
            z[path] = self._clipped(centres[path], bounds.of(path)) if found is None else found
        departs |= left & self._hard.broken(z, bounds, -TOLERANCE)[:, self._hard.states].any(axis=1)
        softened = left & self._hard.broken(z, bounds, TOLERANCE)[:, self._hard.states].any(axis=1)
        return Solution(z, fell_back, departs, softened)

    def policy(self, state: Array, target: Target | None = None) -> tuple[Policy, bool]:
        """The policy at one deviation, and whether the first solver failed."""
        from scipy.sparse.linalg import spsolve

        (z,), (fell_back,), *_ = self.solve(state[None], target=target)
        basis, _ = self._cost.directions
        v = spsolve(basis.tocsc(), z - self._cost.gain @ state - self._cost.rest)
        return self.qp.policy(z, state, self._cost(v, state)), bool(fell_back)

    def _stands(self, z: Array, bounds: Bounds) -> Mask:
        """Whether an optimum within even bounds meets the true ones, and was not held back."""
        broken = self._hard.broken(z, bounds, 1e-12)
        broken[:, self._hard.drifts] = False  # it was inspected for that
        least, most = self._hard.ranges(z)
        held_down = (most > 1 - TOLERANCE) & (bounds.upper > 1 + 1e-12)
        held_up = (least < TOLERANCE - 1) & (bounds.lower < -1 - 1e-12)
        held_back = (held_down | held_up)[:, self._hard.inputs]
        return np.asarray(~broken.any(axis=1) & ~held_back.any(axis=1))

    def _solve_one(
        self, path: int, centre: Array, programs: list[tuple[BoundedProgram, Bounds]]
    ) -> tuple[Array | None, bool]:
        """The optimum of the first QP that has one, and whether the first solver failed."""
        if np.isfinite(centre).all():
            attempts = [
                *product(self._solvers, programs[:2]),
                *product(self._solvers, programs[2:]),
            ]
            for number, (solver, (program, bounds)) in enumerate(attempts):
                z = program.solve(solver, centre, bounds.of(path))
                if z is not None:
                    return z, number >= len(programs[:2])
        return None, True

    def _clipped(self, centre: Array, bounds: Bounds) -> Array:
        """The free optimum's offsets, each cut to its bounds."""
        offsets, inputs = self.qp.layout.offsets, self._hard.inputs
        z = np.zeros_like(centre)
        wanted = np.nan_to_num(centre[offsets])
        z[offsets] = np.clip(wanted, bounds.lower[inputs], bounds.upper[inputs])
        return z

    @cached_property
    def _anticipation(self) -> Preview:
        return Preview(self.qp, self._cost)
