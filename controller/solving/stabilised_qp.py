"""A QP in the variables v of `stabilised.py`, with bounds on the inputs and on further rows.

There the Hessian is diagonal and the basis is of order 1. A small residual of the optimality
conditions then means a small error, as it does not in the inputs themselves. Each answer is held
to those conditions, whatever its solver says.
"""

from typing import Any, NamedTuple

import numpy as np

from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.policy import OFFSET, Index
from lossyloop.controller.qp.stabilised import StabilisedCost
from lossyloop.controller.qp.standard_form import SLACK
from lossyloop.controller.solving.solvers import Daqp, Piqp, piqp_solver
from lossyloop.plant.model import Array

_RESIDUAL = 1e-7
_LEAST_WEIGHT = 1e-14
_ROUNDING = 1e-13


class Scaled(NamedTuple):
    """z = centre + basis @ v costs weights @ v^2, in units of one input's cost."""

    basis: Any  # sparse
    weights: Array
    price: float  # of the regulariser

    @classmethod
    def of(cls, qp: QP, cost: StabilisedCost) -> "Scaled":
        basis, weights = cost.directions
        layout = qp.layout
        dearest_by_step = weights[layout.offsets].reshape(layout.horizon, -1).max(axis=1)
        unit = float(np.median(dearest_by_step)) or 1.0
        return cls(basis, weights / unit, qp.problem.mu * layout.u_max.max() / (2 * unit))

    def ease(self, rows: Array) -> Array:
        """Moving a row by d costs d^2 / ease."""
        used = self.weights > _LEAST_WEIGHT
        return np.asarray((rows @ self.basis)[:, used] ** 2 @ (1 / self.weights[used]))


class Answer(NamedTuple):
    z: Array
    v: Array
    pressure: Array  # of the constraints and the regulariser on z
    slackness: float  # the multipliers times the room left by their constraints
    slacks: Array


class StabilisedQp:
    def __init__(
        self,
        qp: QP,
        scaled: Scaled,
        solver: str,
        rows: Array,
        penalties: Array | None = None,
    ) -> None:
        """The last of `rows` may break their bounds, at `penalties` times the square."""
        self._scaled = scaled
        self._transposed = scaled.basis.T  # SciPy would build it anew for each product
        penalties = np.zeros(0) if penalties is None else penalties
        self._penalties = penalties
        method = _LeastDistance if solver == "daqp" else _Lifted
        self._method = method(qp, scaled, rows, penalties)
        self.accuracy = Daqp.accuracy if solver == "daqp" else Piqp.accuracy

    def solve(self, centre: Array, lower: Array, upper: Array) -> Answer | None:
        """The bounds are finite: of each input in each step, and then of `rows @ z`."""
        answer = self._method.solve(centre, lower, upper)
        return answer if answer is not None and self._is_optimal(answer, centre) else None

    def _is_optimal(self, answer: Answer, centre: Array) -> bool:
        basis, weights, _ = self._scaled
        slope = weights * answer.v
        consistent = abs(centre + basis @ answer.v - answer.z).max() <= _RESIDUAL
        imbalance = abs(slope + self._transposed @ answer.pressure).max()
        slack_slope = self._penalties * answer.slacks
        stationary = imbalance <= _RESIDUAL * (1 + abs(np.r_[slope, slack_slope]).max())
        objective = slope @ answer.v + slack_slope @ answer.slacks + abs(answer.pressure @ answer.z)
        complementary = answer.slackness <= _RESIDUAL * (1 + objective)
        return bool(consistent and stationary and complementary)


class _LeastDistance:
    """DAQP on v and the slacks, for a policy of offsets without a regulariser."""

    def __init__(self, qp: QP, scaled: Scaled, rows: Array, penalties: Array) -> None:
        import daqp

        self._basis, self._on_z = scaled.basis.toarray(), rows
        on_v = np.vstack([self._basis, rows @ self._basis])
        on_slacks = np.eye(len(on_v))[:, len(on_v) - len(penalties) :]
        # DAQP keeps pointers into these.
        self._hessian = np.diag(np.r_[np.maximum(scaled.weights, _LEAST_WEIGHT), penalties])
        self._rows = np.hstack([on_v, on_slacks])
        self._lower, self._upper = -np.ones(len(on_v)), np.ones(len(on_v))
        self._model = daqp.Model()
        self._model.settings = {
            "primal_tol": Daqp.accuracy / 10,
            "eps_prox": 0,
            "iter_limit": 20 * len(self._hessian),
        }
        linear = np.zeros(len(self._hessian))
        status, _ = self._model.setup(self._hessian, linear, self._rows, self._upper, self._lower)
        self._ready = status >= 0

    def solve(self, centre: Array, lower: Array, upper: Array) -> Answer | None:
        if not self._ready:
            return None
        size = len(centre)
        at_centre = np.concatenate([centre, self._on_z @ centre])
        self._lower[:] = lower - at_centre
        self._upper[:] = upper - at_centre
        # On the edge of the feasible set, the rounding of the bounds must not rule a plan out.
        rounding = _ROUNDING * abs(at_centre).max()
        self._model.settings = {"primal_tol": max(Daqp.accuracy / 10, rounding)}
        cold_start = np.zeros(len(self._rows), np.intc)
        self._model.update(None, None, None, self._upper, self._lower, cold_start)
        optimum, _, status, details = self._model.solve()
        if status <= 0:
            return None
        multipliers, values = details["lam"], self._rows @ optimum
        room = np.where(multipliers > 0, self._upper - values, values - self._lower)
        pressure = multipliers[:size] + multipliers[size:] @ self._on_z
        slackness = abs(multipliers) @ abs(room)
        return Answer(centre + values[:size], optimum[:size], pressure, slackness, optimum[size:])


class _Lifted:
    """PIQP on (v, z, the magnitudes of the gains, each step's largest entry, the slacks)."""

    def __init__(self, qp: QP, scaled: Scaled, rows: Array, penalties: Array) -> None:
        from scipy import sparse

        basis, weights, price = scaled
        size = self._size = len(weights)
        on_policy, self._tops, self._bottoms = _inequalities(qp, rows, regularised=price > 0)
        count, slacks = on_policy.shape[0], len(penalties)
        on_slacks = sparse.eye(count, slacks, slacks - count)
        self._rows = sparse.hstack([sparse.csc_matrix((count, size)), on_policy, on_slacks], "csc")
        self._further = slice(count - len(rows), None)
        self._lower, self._upper = np.full(count, -np.inf), np.zeros(count)
        self._lower[self._further] = -SLACK
        variables = self._rows.shape[1]
        self._largest = slice(variables - slacks - qp.layout.horizon, variables - slacks)
        linear, self._highest = np.zeros(variables), np.full(variables, np.inf)
        self._regularised = price > 0
        if self._regularised:
            linear[self._largest], self._highest[self._largest] = price, SLACK
        curvatures = np.r_[weights, np.zeros(variables - size - slacks), penalties]
        self._solver, self._solved = piqp_solver()
        # Steep penalties cost digits, without which it does not converge.
        self._solver.settings.iterative_refinement_always_enabled = slacks > 0
        self._solver.setup(
            P=sparse.diags(curvatures, format="csc"),
            c=linear,
            A=sparse.hstack([-basis, sparse.eye(size, variables - size)], "csc"),
            b=np.zeros(size),
            G=self._rows,
            h_l=self._lower,
            h_u=self._upper,
            x_u=self._highest,
        )

    def solve(self, centre: Array, lower: Array, upper: Array) -> Answer | None:
        inputs, further = len(self._tops), self._further
        self._upper[self._tops], self._upper[self._bottoms] = upper[:inputs], -lower[:inputs]
        self._lower[further], self._upper[further] = lower[inputs:], upper[inputs:]
        if self._regularised:
            self._highest[self._largest] = SLACK * abs(np.r_[lower[:inputs], upper[:inputs]]).max()
        self._solver.update(b=centre, h_l=self._lower, h_u=self._upper, x_u=self._highest)
        if self._solver.solve() != self._solved:
            return None
        result = self._solver.result
        v, z = np.split(result.x[: 2 * self._size], 2)
        values = self._rows @ result.x
        slackness = result.z_u @ abs(self._upper - values)
        slackness += result.z_l[further] @ abs(values - self._lower)[further]
        return Answer(
            z.copy(), v.copy(), -result.y, slackness, result.x[self._largest.stop :].copy()
        )


def _inequalities(qp: QP, rows: Array, *, regularised: bool) -> tuple[Any, Index, Index]:
    """Rows on (z, magnitudes, largest entries), which end with `rows`.

    Also which of them give the top of each input's range, and minus its bottom. The others before
    `rows` must not exceed zero.
    """
    from scipy import sparse

    layout = qp.layout
    every = np.arange(layout.size)
    gains = np.flatnonzero(qp.signal != OFFSET)
    identity = sparse.eye(layout.size, format="csr")
    centre = sparse.csc_matrix((qp.centre, (qp.row, every)))
    spread = sparse.csc_matrix((qp.spread, (qp.row, every)))[:, gains]
    own_step = sparse.csc_matrix((np.ones(layout.size), (every, qp.row // layout.inputs)))
    blocks: list[list[Any]] = []
    ends = []
    for side in (1.0, -1.0):
        first = sum(block[0].shape[0] for block in blocks)
        ends.append(first + np.arange(centre.shape[0]))
        blocks.append([side * centre, spread, None])
        blocks.append([side * identity[gains], -sparse.eye(len(gains)), None])
        if regularised:
            blocks.append([side * identity, None, -own_step])
    blocks.append([sparse.csc_matrix(rows), None, None])
    if not regularised:
        blocks = [row[:2] for row in blocks]
    return sparse.bmat(blocks, "csc"), ends[0], ends[1]
