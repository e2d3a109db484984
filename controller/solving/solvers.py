"""DAQP and PIQP behind one interface."""

from typing import Any, ClassVar, Protocol

import numpy as np

from lossyloop.controller.solving.standard_form import StandardForm
from lossyloop.plant.model import Array


class Solver(Protocol):
    accuracy: ClassVar[float]

    def __init__(self, form: StandardForm) -> None: ...

    def solve(self, linear: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """For each path's linear term and drift bounds: the optimum, and each bound's multiplier.

        The optimum is NaN where the solver gave up.
        """


class Daqp:
    """Dense active set, warm-started: exact, and the fastest on small programs."""

    accuracy: ClassVar[float] = 1e-9

    def __init__(self, form: StandardForm) -> None:
        import daqp

        # DAQP keeps pointers into these.
        self._hessian, self._constraints = form.dense[0].copy(), form.dense[1][form.size :].copy()
        self._lower, self._upper = form.lower.copy(), form.upper.copy()
        self._drift_lower, self._drift_upper = self._lower[form.drift], self._upper[form.drift]
        self._model = daqp.Model()
        self._model.settings = {
            "primal_tol": self.accuracy / 10,
            "eps_prox": 0,
            "iter_limit": 50 * form.size,
        }
        status, _ = self._model.setup(
            self._hessian, form.linear, self._constraints, self._upper, self._lower
        )
        self._ready = status >= 0

    def solve(self, linear: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        optima, multipliers = (
            np.full(linear.shape, np.nan),
            np.zeros((len(linear), len(self._upper))),
        )
        for path in range(len(linear) * self._ready):
            self._drift_lower[:], self._drift_upper[:] = lower[path], upper[path]
            vectors = (None, linear[path], None, self._upper, self._lower)
            self._model.update(*vectors)
            optimum, _, status, details = self._model.solve()
            if status <= 0:
                # It can cycle where many constraints meet. A cold, less exacting start gets out.
                self._model.settings = {"primal_tol": self.accuracy}
                self._model.update(*vectors, np.zeros(len(self._upper), np.intc))
                optimum, _, status, details = self._model.solve()
                self._model.settings = {"primal_tol": self.accuracy / 10}
            if status > 0:
                optima[path], multipliers[path] = optimum, details["lam"]
        return optima, multipliers


def piqp_solver() -> tuple[Any, Any]:
    """A solver with our tolerances, and the status with which it reports success."""
    import piqp

    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs, settings.eps_rel = 1e-9, 1e-10
    settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = 1e-10, 1e-10
    # The program always has an optimum, but a very steep one can look unbounded.
    settings.eps_primal_inf = settings.eps_dual_inf = 1e-14
    return solver, piqp.PIQP_SOLVED


class Piqp:
    """Sparse interior point: the fastest on large programs."""

    accuracy: ClassVar[float] = 1e-7

    def __init__(self, form: StandardForm) -> None:
        size, self._form = form.size, form
        rows = len(form.upper) - size
        self._solver, self._solved = piqp_solver()
        self._equilibrations = self._solver.settings.preconditioner_iter
        self._matrices = {
            "P": form.hessian.sparse((size, size)),
            "G": form.constraints.sparse((rows, size)),
        }
        self._set_up(equilibrations=0)

    def solve(self, linear: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        form, solver = self._form, self._solver
        optima, multipliers = (
            np.full(linear.shape, np.nan),
            np.zeros((len(linear), len(form.upper))),
        )
        low, high = form.lower.copy(), form.upper.copy()
        for path in range(len(linear)):
            low[form.drift], high[form.drift] = lower[path], upper[path]
            solver.update(c=linear[path], h_l=low[form.size :], h_u=high[form.size :])
            if solver.solve() == self._solved:
                result = solver.result
                optima[path] = result.x
                multipliers[path] = np.concatenate(
                    [result.z_bu - result.z_bl, result.z_u - result.z_l]
                )
            elif not solver.settings.preconditioner_iter:
                self._set_up(self._equilibrations)
                return self.solve(linear, lower, upper)
        return optima, multipliers

    def _set_up(self, equilibrations: int) -> None:
        """Our own scaling saves a fifth of the iterations, so PIQP's is kept for when it fails."""
        form, size = self._form, self._form.size
        self._solver.settings.preconditioner_iter = equilibrations
        bounds = {
            "h_l": form.lower[size:],
            "h_u": form.upper[size:],
            "x_l": form.lower[:size],
            "x_u": form.upper[:size],
        }
        self._solver.setup(c=form.linear, **self._matrices, **bounds)


SOLVERS: dict[str, type[Solver]] = {"daqp": Daqp, "piqp": Piqp}
