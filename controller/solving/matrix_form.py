"""The fast formulation: matrices assembled once, and only vectors updated for each solve.

A solve is a few microseconds of solver and as many of NumPy, so this file and the planner prefer
`dot` and `count_nonzero` to their slower equivalents `@` and `any`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lossyloop.controller.program.assembly import Program
from lossyloop.controller.program.policy import DROPOUT
from lossyloop.controller.solving.free_optimum import FreeOptimum
from lossyloop.controller.solving.regions import RegionCache, Solved
from lossyloop.controller.solving.solvers import SOLVERS
from lossyloop.controller.solving.standard_form import SLACK, Objective, standard_form
from lossyloop.plant.model import Array

# Past this the program is all but linear, and a steeper slope would only cost digits.
_STEEPEST = 1e5
_WORTH_DEFERRING = 10_000  # variables; setting up a solver that may never be needed takes seconds


class _Request(NamedTuple):
    states: Array
    directions: Array
    lower: Array  # of the drift
    upper: Array

    def part(self, paths: NDArray[np.bool_]) -> "_Request":
        return _Request(*(array[paths] for array in self))


class MatrixForm:
    def __init__(self, program: Program, solver: str, *, shortcuts: bool = True) -> None:
        """Without `shortcuts` no gain is held or uncapped, and every state goes to the solver."""
        self._program, self._make_solver = program, SOLVERS[solver]
        self._objective = objective = Objective(program)
        noise_gains = (program.signal > DROPOUT) & shortcuts
        self._signs = np.where(objective.free_rest < 0, -1.0, 1.0) * noise_gains
        self._uncapped = noise_gains & bool(objective.price)
        free = FreeOptimum(program, objective.free_gain, objective.free_rest)
        self._free = free if shortcuts and free.fits_at_rest and not objective.price else None
        exact_active_sets = solver == "daqp"
        self._regions = (
            RegionCache(program.layout.size) if shortcuts and exact_active_sets else None
        )
        self.accuracy = self._make_solver.accuracy
        self._assembled = False
        if self._free is None or program.layout.size <= _WORTH_DEFERRING:
            self._assemble()

    def _assemble(self) -> None:
        form = standard_form(self._program, self._objective, self._signs, self._uncapped)
        self._form, self._solver = form, self._make_solver(form)
        self._assembled = True
        curvature = self._objective.curvature[form.held]
        self._tolerable_regret = self._solver.accuracy**2 * 1e8 * np.sqrt(curvature)

    def solve(self, states: Array, directions: Array, required: Array | float) -> Array:
        regions = self._regions if isinstance(required, float) else None  # they fix the margin
        known = regions.one(states[0], directions[0]) if regions and len(states) == 1 else None
        if known is not None:
            return self._snapped(known[None])
        push = directions * (required + SLACK)
        request = _Request(states, directions, push - SLACK, push + SLACK)
        if self._free is None:
            return self._constrained(request, regions)
        z = self._free.where_allowed(states, request.lower, request.upper)
        left = np.isnan(z[:, 0])
        if np.count_nonzero(left):
            z[left] = self._constrained(request.part(left), regions, batch=len(states) > 1)
        return z

    def _constrained(
        self, request: _Request, regions: RegionCache | None, *, batch: bool = False
    ) -> Array:
        if not regions or not (batch or len(request.states) > 1):
            return self._snapped(self._call_solver(request, regions))
        z = regions.many(request.states, request.directions)
        left = np.isnan(z[:, 0])
        if np.count_nonzero(left):
            z[left] = self._call_solver(request.part(left), regions)
        return self._snapped(z)

    def _snapped(self, z: Array) -> Array:
        z[abs(z) < self.accuracy] = 0.0
        return z

    def _call_solver(self, request: _Request, regions: RegionCache | None) -> Array:
        if not self._assembled:
            self._assemble()
        form = self._form
        states, directions, lower, upper = request
        linear = states.dot(form.coupling) + form.linear
        if np.count_nonzero(abs(linear) > _STEEPEST):
            linear /= np.maximum(abs(linear).max(axis=1, keepdims=True) / _STEEPEST, 1)
        optima, multipliers = self._solver.solve(linear, lower, upper)
        z = optima[:, : len(self._signs)]
        regretted = form.regret(abs(multipliers)) > self._tolerable_regret
        gains, caps = abs(z.take(form.uncapped, axis=1)), optima.take(form.their_caps, axis=1)
        overshot = gains > caps + self.accuracy
        if np.count_nonzero(regretted) or np.count_nonzero(overshot):
            self._signs[form.held[regretted.any(axis=0)]] = 0
            # Those near their caps would be next, and assembling is dear.
            self._uncapped[form.uncapped[(gains > caps / 2).any(axis=0)]] = False
            self._assemble()
            again = np.asarray(regretted.any(axis=1) | overshot.any(axis=1))
            z[again] = self._call_solver(request.part(again), regions)
        elif regions:
            for path, solved in enumerate(map(Solved, z, multipliers, lower, upper)):
                regions.learn(form, directions[path], states[path], solved)
        return z
