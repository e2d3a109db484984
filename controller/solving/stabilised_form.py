"""The formulation for an ill-conditioned program: a QP in the variables of `stabilised.py`.

There the Hessian is diagonal and the basis is of order 1. A small residual of the optimality
conditions then means a small error, as it does not in the inputs themselves. Each answer is held
to those conditions, whatever its solver says.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lossyloop.controller.program.assembly import Program
from lossyloop.controller.program.policy import OFFSET
from lossyloop.controller.program.stabilised import StabilisedCost
from lossyloop.controller.solving.free_optimum import FreeOptimum
from lossyloop.controller.solving.solvers import Daqp, Piqp, piqp_solver
from lossyloop.controller.solving.standard_form import SLACK, drift_bounds
from lossyloop.plant.model import Array

_RESIDUAL = 1e-7


class _Answer(NamedTuple):
    z: Array
    v: Array
    pressure: Array  # of the constraints and the regulariser on z
    slackness: float  # the multipliers times the room left by their constraints


class StabilisedForm:
    def __init__(self, program: Program, solver: str) -> None:
        self._program, self.cost = program, StabilisedCost(program)
        self._free = FreeOptimum(program, self.cost.gain, self.cost.rest)
        self._active_set = solver == "daqp"
        self.accuracy = Daqp.accuracy if self._active_set else Piqp.accuracy
        self.newest_v: Array | None = None  # of the last path solved; None at the free optimum

    def solve(self, states: Array, directions: Array, required: Array | float) -> Array:
        lower, upper = drift_bounds(directions, required)
        self.newest_v = None
        if self._program.problem.mu:
            z = np.full((len(states), self._program.layout.size), np.nan)
        else:
            z = self._free.where_allowed(states, lower, upper)
        for path in np.flatnonzero(np.isnan(z[:, 0])):
            centre = self._free.at(states[path])
            answer = self._solver.solve(centre, lower[path], upper[path])
            if answer is not None and self._is_optimal(answer, centre):
                z[path] = np.where(abs(answer.z) < self.accuracy, 0.0, answer.z)
                self.newest_v = answer.v
        return z

    def _is_optimal(self, answer: _Answer, centre: Array) -> bool:
        basis, weights, _ = self._scaled
        slope = weights * answer.v
        consistent = abs(centre + basis @ answer.v - answer.z).max() <= _RESIDUAL
        imbalance = abs(slope + basis.T @ answer.pressure).max()
        stationary = imbalance <= _RESIDUAL * (1 + abs(slope).max())
        objective = slope @ answer.v + abs(answer.pressure @ answer.z)
        complementary = answer.slackness <= _RESIDUAL * (1 + objective)
        return bool(consistent and stationary and complementary)

    @cached_property
    def _scaled(self) -> tuple[Any, Array, float]:
        """The basis, the weights and the regulariser's price, in units of one input's cost."""
        basis, weights = self.cost.directions
        problem, layout = self._program.problem, self._program.layout
        dearest_by_step = weights[layout.offsets].reshape(layout.horizon, -1).max(axis=1)
        unit = float(np.median(dearest_by_step)) or 1.0
        return basis, weights / unit, problem.mu * layout.u_max.max() / (2 * unit)

    @cached_property
    def _solver(self) -> "_LeastDistance | _Lifted":
        basis, weights, price = self._scaled
        if self._active_set:
            return _LeastDistance(self._program, basis.toarray(), weights)
        return _Lifted(self._program, basis, weights, price)


class _LeastDistance:
    """DAQP on v alone, for a policy of offsets without a regulariser."""

    def __init__(self, program: Program, basis: Array, weights: Array) -> None:
        import daqp

        size = len(weights)
        self._basis, self._drift = basis, program.drift.rows
        # DAQP keeps pointers into these.
        self._hessian = np.diag(np.maximum(weights, 1e-14))
        self._rows = np.vstack([basis, self._drift @ basis])
        self._lower, self._upper = -np.ones(len(self._rows)), np.ones(len(self._rows))
        self._model = daqp.Model()
        self._model.settings = {
            "primal_tol": Daqp.accuracy / 10,
            "eps_prox": 0,
            "iter_limit": 20 * size,
        }
        self._model.setup(self._hessian, np.zeros(size), self._rows, self._upper, self._lower)

    def solve(self, centre: Array, drift_lower: Array, drift_upper: Array) -> _Answer | None:
        size = len(centre)
        at_centre = np.r_[centre, self._drift @ centre]
        self._lower[:] = np.r_[-np.ones(size), drift_lower] - at_centre
        self._upper[:] = np.r_[np.ones(size), drift_upper] - at_centre
        cold_start = np.zeros(len(self._rows), np.intc)
        self._model.update(None, None, None, self._upper, self._lower, cold_start)
        v, _, status, details = self._model.solve()
        if status <= 0:
            return None
        multipliers, values = details["lam"], self._rows @ v
        room = np.where(multipliers > 0, self._upper - values, values - self._lower)
        pressure = multipliers[:size] + multipliers[size:] @ self._drift
        return _Answer(centre + values[:size], v, pressure, abs(multipliers) @ abs(room))


class _Lifted:
    """PIQP on (v, z, the magnitudes of the gains, each step's largest entry)."""

    def __init__(self, program: Program, basis: Any, weights: Array, price: float) -> None:
        from scipy import sparse

        size = self._size = len(weights)
        rows, self._upper = _inequalities(program, regularised=price > 0)
        self._rows = sparse.hstack([sparse.csc_matrix((rows.shape[0], size)), rows], "csc")
        self._lower = np.full(len(self._upper), -np.inf)
        self._drift = slice(len(self._upper) - len(program.drift.rows), None)
        self._lower[self._drift] = -SLACK
        variables = self._rows.shape[1]
        linear, highest = np.zeros(variables), np.full(variables, np.inf)
        if price:
            linear[-program.layout.horizon :] = price
            highest[-program.layout.horizon :] = SLACK
        self._solver, self._solved = piqp_solver()
        self._solver.setup(
            P=sparse.diags(np.r_[weights, np.zeros(variables - size)], format="csc"),
            c=linear,
            A=sparse.hstack([-basis, sparse.eye(size, variables - size)], "csc"),
            b=np.zeros(size),
            G=self._rows,
            h_l=self._lower,
            h_u=self._upper,
            x_u=highest,
        )

    def solve(self, centre: Array, drift_lower: Array, drift_upper: Array) -> _Answer | None:
        self._lower[self._drift], self._upper[self._drift] = drift_lower, drift_upper
        self._solver.update(b=centre, h_l=self._lower, h_u=self._upper)
        if self._solver.solve() != self._solved:
            return None
        result = self._solver.result
        v, z = np.split(result.x[: 2 * self._size], 2)
        values = self._rows @ result.x
        slackness = result.z_u @ abs(self._upper - values)
        slackness += result.z_l[self._drift] @ abs(values - self._lower)[self._drift]
        return _Answer(z, v, -result.y, slackness)


def _inequalities(program: Program, *, regularised: bool) -> tuple[Any, Array]:
    """Rows on (z, magnitudes, largest entries), and their upper bounds. The drift comes last."""
    from scipy import sparse

    layout = program.layout
    every = np.arange(layout.size)
    gains = np.flatnonzero(program.signal != OFFSET)
    identity = sparse.eye(layout.size, format="csr")
    centre = sparse.csc_matrix((program.centre, (program.row, every)))
    spread = sparse.csc_matrix((program.spread, (program.row, every)))[:, gains]
    own_step = sparse.csc_matrix((np.ones(layout.size), (every, program.row // layout.inputs)))
    blocks, limits = [], []
    for side in (1.0, -1.0):
        blocks.append([side * centre, spread, None])
        blocks.append([side * identity[gains], -sparse.eye(len(gains)), None])
        limits += [np.ones(centre.shape[0]), np.zeros(len(gains))]
        if regularised:
            blocks.append([side * identity, None, -own_step])
            limits.append(np.zeros(layout.size))
    blocks.append([sparse.csc_matrix(program.drift.rows), None, None])
    limits.append(np.full(len(program.drift.rows), SLACK))
    if not regularised:
        blocks = [row[:2] for row in blocks]
    return sparse.bmat(blocks, "csc"), np.concatenate(limits)
