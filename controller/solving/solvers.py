"""DAQP and PIQP behind one interface."""

from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from lossyloop.controller.qp.standard_form import StandardForm
from lossyloop.plant.model import Array


class Solver(Protocol):
    accuracy: ClassVar[float]

    def __init__(self, form: StandardForm) -> None: ...

    def solve(self, linear: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """For a linear term and the drift's bounds: the optimum, and each bound's multiplier.

        The optimum is NaN where the solver gave up.
        """


class Daqp:
    """Dense active set, warm-started: exact, and the fastest on small QPs."""

    accuracy: ClassVar[float] = 1e-9

    def __init__(self, form: StandardForm) -> None:
        import daqp

        # DAQP keeps pointers into these.
        hessian, rows = form.dense
        self._hessian, self._constraints = hessian.copy(), rows[form.size :].copy()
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
        if self._ready:
            self._drift_lower[:] = lower
            self._drift_upper[:] = upper
            self._model.update(None, linear, None, self._upper, self._lower)
            optimum, _, status, details = self._model.solve()
            if status <= 0:
                # It can cycle where many constraints meet. A cold, less exacting start gets out.
                cold_start = np.zeros(len(self._upper), np.intc)
                self._model.settings = {"primal_tol": self.accuracy}
                self._model.update(None, linear, None, self._upper, self._lower, cold_start)
                optimum, _, status, details = self._model.solve()
                self._model.settings = {"primal_tol": self.accuracy / 10}
            if status > 0:
                return optimum, details["lam"]
        return np.full(len(linear), np.nan), np.zeros(len(self._upper))


def piqp_solver() -> tuple[Any, Any]:
    """A solver with our tolerances, and the status with which it reports success."""
    import piqp

    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs, settings.eps_rel = 1e-9, 1e-10
    settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = 1e-10, 1e-10
    # The QP always has an optimum, but a very steep one can look unbounded.
    settings.eps_primal_inf = settings.eps_dual_inf = 1e-14
    return solver, piqp.PIQP_SOLVED


class Piqp:
    """Sparse interior point: it takes any QP, and no solve depends on an earlier one."""

    accuracy: ClassVar[float] = 1e-7

    def __init__(self, form: StandardForm) -> None:
        self._form = form
        self._solver, self._solved = piqp_solver()
        self._solver.settings.preconditioner_iter = 0
        self._set_up(self._solver)

    def solve(self, linear: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        form = self._form
        low, high = form.lower.copy(), form.upper.copy()
        low[form.drift], high[form.drift] = lower, upper
        vectors = {"c": linear, "h_l": low[form.size :], "h_u": high[form.size :]}
        solver = self._solver
        solver.update(**vectors)
        if solver.solve() != self._solved:
            solver = self._equilibrated_solver
            solver.update(**vectors)
            if solver.solve() != self._solved:
                return np.full(form.size, np.nan), np.zeros(len(form.upper))
        result = solver.result
        multipliers = np.concatenate([result.z_bu - result.z_bl, result.z_u - result.z_l])
        return np.array(result.x), multipliers

    @cached_property
    def _equilibrated_solver(self) -> Any:
        """Our own scaling saves a fifth of the iterations, so PIQP's is kept for when it fails."""
        solver, _ = piqp_solver()
        self._set_up(solver)
        return solver

    def _set_up(self, solver: Any) -> None:
        form, size = self._form, self._form.size
        solver.setup(
            P=form.hessian.sparse((size, size)),
            c=form.linear,
            G=form.constraints.sparse((len(form.upper) - size, size)),
            h_l=form.lower[size:],
            h_u=form.upper[size:],
            x_l=form.lower[:size],
            x_u=form.upper[:size],
        )


SOLVERS: dict[str, type[Solver]] = {"daqp": Daqp, "piqp": Piqp}
