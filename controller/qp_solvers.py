"""DAQP and PIQP behind one interface. Both solve

    minimise x'Hx / 2 + f'x   subject to   lower <= (x, Cx) <= upper

for constant H and C. `solve` gives the optimum, or NaN where the solver gave up, and a multiplier
for each bound: positive at the upper one, and negative at the lower.
"""

from typing import Any

import numpy as np

from lossyloop.plant.model import Array

# Of each solver, in units of an input's bound. Smaller entries of a solution stand for zero.
ACCURACY = {"daqp": 1e-9, "piqp": 1e-7}
DAQP_TOLERANCE = 1e-10  # by which it may miss a constraint


class Daqp:
    """Dense dual active set: exact, and the fastest on a small QP. H must be definite.

    The bounds on x may be left out. DAQP keeps pointers into its arrays, so we keep the arrays.
    """

    def __init__(self, H: Array, C: Array, lower: Array, upper: Array) -> None:
        import daqp

        self._kept = H.copy(), np.zeros(len(H)), C.copy(), upper.copy(), lower.copy()
        self._model = daqp.Model()
        limit = 50 * len(H)
        self._model.settings = {"primal_tol": DAQP_TOLERANCE, "eps_prox": 0, "iter_limit": limit}
        status, _ = self._model.setup(*self._kept)
        self._ready = status >= 0

    def solve(self, f: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """From the last active set, for a QP that is always feasible."""
        if self._ready:
            self._model.update(None, f, None, upper, lower)
            x, _, status, details = self._model.solve()
            if status > 0:
                return x, details["lam"]
        # It can cycle where many constraints meet. A cold, less exacting start gets out.
        return self.solve_cold(f, lower, upper, 10 * DAQP_TOLERANCE)

    def solve_cold(
        self, f: Array | None, lower: Array, upper: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """From an empty active set. Without f, that stays as it was, which at first is zero."""
        if self._ready:
            self._model.settings = {"primal_tol": tolerance}
            self._model.update(None, f, None, upper, lower, np.zeros(len(upper), np.intc))
            x, _, status, details = self._model.solve()
            self._model.settings = {"primal_tol": DAQP_TOLERANCE}
            if status > 0:
                return x, details["lam"]
        return np.full(len(self._kept[0]), np.nan), np.zeros(len(upper))


class Piqp:
    """Sparse interior point: it takes any QP, and no solve depends on an earlier one.

    It also takes equalities Ax = b, whose multipliers come last. H, C and A are SciPy's sparse
    matrices. Each of `attempts` holds further settings, to be tried if those before it fail.
    """

    def __init__(
        self, H: Any, C: Any, lower: Array, upper: Array, *attempts: dict[str, Any], A: Any = None
    ) -> None:
        self._size, self._attempts = H.shape[0], attempts
        self._data = {"P": H, "G": C} | self._vectors(np.zeros(self._size), lower, upper)
        if A is not None:
            self._data |= {"A": A, "b": np.zeros(A.shape[0])}
        self._solvers = [self._set_up(attempts[0])]

    def solve(
        self, f: Array, lower: Array, upper: Array, b: Array | None = None
    ) -> tuple[Array, Array]:
        for number, settings in enumerate(self._attempts):
            if number == len(self._solvers):
                self._solvers.append(self._set_up(settings))
            solver = self._solvers[number]
            solver.update(b=b, **self._vectors(f, lower, upper))
            if solver.solve() == self._solved:
                found = solver.result
                multipliers = [found.z_bu - found.z_bl, found.z_u - found.z_l, found.y]
                return np.array(found.x), np.concatenate(multipliers)
        return np.full(self._size, np.nan), np.zeros(len(upper))

    def _vectors(self, f: Array, lower: Array, upper: Array) -> dict[str, Array]:
        n = self._size
        return {"c": f, "x_l": lower[:n], "x_u": upper[:n], "h_l": lower[n:], "h_u": upper[n:]}

    def _set_up(self, further_settings: dict[str, Any]) -> Any:
        import piqp

        solver, self._solved = piqp.SparseSolver(), piqp.PIQP_SOLVED
        settings = solver.settings
        settings.eps_abs, settings.eps_rel = 1e-9, 1e-10
        settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = 1e-10
        # No QP of ours is unbounded, but a very steep one can look so.
        settings.eps_primal_inf = settings.eps_dual_inf = 1e-14
        for name, value in further_settings.items():
            setattr(settings, name, value)
        solver.setup(**self._data)
        return solver
