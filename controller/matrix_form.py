"""The fast formulation: matrices assembled once, and only vectors updated for each solve."""

import numpy as np

from lossyloop.controller.policy import DROPOUT
from lossyloop.controller.program import Program
from lossyloop.controller.solvers import SOLVERS
from lossyloop.controller.standard_form import SLACK, Objective, standard_form
from lossyloop.plant.model import Array

# Past this the program is all but linear, and a steeper slope would only cost digits.
_STEEPEST = 1e5


class MatrixForm:
    def __init__(self, program: Program, solver: str, *, shortcuts: bool = True) -> None:
        """Without `shortcuts` every gain is lifted and every state goes to the solver."""
        self._program, self._make_solver = program, SOLVERS[solver]
        self._objective = objective = Objective(program)
        guess = np.where(objective.free_rest < 0, -1.0, 1.0)
        self._signs = guess * (program.signal > DROPOUT) * shortcuts
        slack_at_rest = program.peaks(objective.free_rest).max() < 1
        self._try_unconstrained = shortcuts and slack_at_rest and not objective.price
        self._assemble()
        self.accuracy = self._solver.accuracy

    def _assemble(self) -> None:
        self._form = standard_form(self._program, self._objective, self._signs)
        self._solver = self._make_solver(self._form)
        curvature = self._objective.curvature[self._form.held]
        self._tolerable_regret = self._solver.accuracy**2 * 1e8 * np.sqrt(curvature)

    def solve(self, states: Array, directions: Array, required: Array | float) -> Array:
        lower = np.where(directions > 0, required, -SLACK)
        upper = np.where(directions < 0, -required, SLACK)
        if not self._try_unconstrained:
            return self._solve_constrained(states, lower, upper)
        z = states @ self._objective.free_gain.T + self._objective.free_rest
        drift = z @ self._program.drift.rows.T
        blocked = ((drift < lower) | (drift > upper)).any(1) | (self._program.peaks(z) > 1).any(1)
        if blocked.any():
            z[blocked] = self._solve_constrained(states[blocked], lower[blocked], upper[blocked])
        return z

    def _solve_constrained(self, states: Array, drift_lower: Array, drift_upper: Array) -> Array:
        form, paths = self._form, len(states)
        linear = states @ form.coupling + form.linear
        if abs(linear).max() > _STEEPEST:
            linear /= np.maximum(abs(linear).max(axis=1, keepdims=True) / _STEEPEST, 1)
        lower, upper, multipliers = np.empty((3, paths, len(form.upper)))
        lower[:], upper[:] = form.lower, form.upper
        first_drift = len(form.upper) - drift_lower.shape[1]
        lower[:, first_drift:], upper[:, first_drift:] = drift_lower, drift_upper
        optima = np.empty_like(linear)
        for path in range(paths):
            solution = self._solver.solve(linear[path], lower[path], upper[path])
            optima[path], multipliers[path] = solution or (np.nan, 0.0)
        z = optima[:, : len(self._signs)]
        regretted = form.regret(multipliers) > self._tolerable_regret
        if regretted.any():
            self._signs[form.held[regretted.any(axis=0)]] = 0
            self._assemble()
            again = regretted.any(axis=1)
            z[again] = self._solve_constrained(
                states[again], drift_lower[again], drift_upper[again]
            )
        return z
