"""DAQP and PIQP behind one interface."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from lossyloop.controller.standard_form import StandardForm
from lossyloop.plant.model import Array


class Solver(Protocol):
    accuracy: float

    def solve(self, linear: Array, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        """The optimum and a multiplier for each bound, or None if the solver gave up."""


class Daqp:
    """Dense active set, warm-started: exact, and the fastest on small programs."""

    accuracy = 1e-9

    def __init__(self, form: StandardForm) -> None:
        import daqp

        square = (form.size, form.size)
        # DAQP keeps pointers into these.
        self._hessian = form.hessian.dense(square) + form.convexifier.dense(square)
        self._constraints = form.constraints.dense((len(form.upper) - form.size, form.size))
        self._cold = np.zeros(len(form.upper), np.intc)
        self._model = daqp.Model()
        self._model.settings = {"primal_tol": 1e-10, "eps_prox": 0, "iter_limit": 50 * form.size}
        status, _ = self._model.setup(
            self._hessian, form.linear, self._constraints, form.upper, form.lower
        )
        self._ready = status >= 0

    def solve(self, linear: Array, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        if not self._ready:
            return None
        self._model.update(None, linear, None, upper, lower)
        optimum, _, status, details = self._model.solve()
        if status <= 0:
            self._model.update(None, linear, None, upper, lower, self._cold.copy())
            optimum, _, status, details = self._model.solve()
        return (optimum, details["lam"]) if status > 0 else None


class Piqp:
    """Sparse interior point: the fastest on large programs."""

    accuracy = 1e-7

    def __init__(self, form: StandardForm) -> None:
        import piqp

        size = self._size = form.size
        rows = len(form.upper) - size
        self._solved = piqp.PIQP_SOLVED
        self._solver = piqp.SparseSolver()
        settings = self._solver.settings
        settings.eps_abs, settings.eps_rel = 1e-9, 1e-10
        settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = 1e-10, 1e-10
        self._solver.setup(
            P=form.hessian.sparse((size, size)),
            c=form.linear,
            G=form.constraints.sparse((rows, size)),
            h_l=form.lower[size:],
            h_u=form.upper[size:],
            x_l=form.lower[:size],
            x_u=form.upper[:size],
        )

    def solve(self, linear: Array, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        self._solver.update(c=linear, h_l=lower[self._size :], h_u=upper[self._size :])
        if self._solver.solve() != self._solved:
            return None
        result = self._solver.result
        return result.x, np.concatenate([result.z_bu - result.z_bl, result.z_u - result.z_l])


SOLVERS: dict[str, Callable[[StandardForm], Solver]] = {"daqp": Daqp, "piqp": Piqp}
