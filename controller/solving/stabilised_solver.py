"""Solves for the variables v of qp/stabilised.py, with a slack s on each soft row:

    minimise (weights @ v^2 + penalties @ s^2) / 2 + the regulariser,   z = centre + basis @ v

within the bounds of some `ConstraintRows`. The Hessian is diagonal and the basis is of order 1. A
small residual of the KKT conditions then means a small error, as it does not in the inputs
themselves. Each answer is held to those conditions, whatever its solver says.
"""

from typing import Any, NamedTuple

import numpy as np

from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.drift import OUT_OF_REACH
from lossyloop.controller.qp.inequalities import Inequalities
from lossyloop.controller.qp.limits.constraints import TOLERANCE, Bounds, ConstraintRows
from lossyloop.controller.qp.limits.rows import LimitRows
from lossyloop.controller.qp.stabilised import StabilisedCost
from lossyloop.controller.qp_solvers import ACCURACY, DAQP_TOLERANCE, Daqp, Piqp
from lossyloop.plant.model import Array

# The penalty on a crossing, beside the cost of the cheapest way to move that state. A firm one all
# but minimises the crossing. For a capture point that would saturate the inputs.
HARD, FIRM, MODERATE = np.inf, 1e6, 10.0

_RESIDUAL, _ROUNDING, LEAST_WEIGHT = 1e-7, 1e-13, 1e-14
_FAR = 1e3  # times the unconstrained optimum: it stands for an open side, which solvers dislike


class Answer(NamedTuple):
    z: Array
    v: Array
    slacks: Array
    gradient: Array  # in z, of the constraints times their multipliers, and of the regulariser
    gap: float  # the multipliers times the room left by their constraints


class StabilisedSolver:
    def __init__(
        self, qp: QP, cost: StabilisedCost, rows: ConstraintRows, solver: str, firmness: float
    ) -> None:
        self._rows, self._is_hard = rows, firmness == HARD
        self._basis, weights = cost.directions
        self._transposed = self._basis.T  # SciPy would build it anew for each product
        dearest_by_step = weights[qp.layout.offsets].reshape(qp.layout.horizon, -1).max(axis=1)
        unit = float(np.median(dearest_by_step)) or 1.0  # the cost of one input
        self._weights = weights / unit
        self._penalties = np.zeros(0)
        if rows.limits and not self._is_hard:
            self._penalties = crossing_penalties(
                rows.limits, rows.units, self._basis, self._weights, firmness
            )
        curvatures = np.concatenate([self._weights, self._penalties])
        self._form: _DenseForm | _SparseForm
        if solver == "daqp":
            self._form = _DenseForm(self._basis.toarray(), rows.rows, curvatures)
        else:
            self._form = _SparseForm(qp, self._basis, rows.rows, curvatures, qp.price / unit)
        needs_zeros = qp.problem.mu or qp.problem.constraints is None  # to stay silent
        self._least_entry = ACCURACY[solver] if needs_zeros else 0.0

    def solve(self, centre: Array, bounds: Bounds) -> Answer | None:
        """For one path, whose unconstrained optimum is `centre`. None if no optimum was found."""
        far = _FAR * (1 + abs(centre).max())
        lower = np.where(np.isinf(bounds.lower), np.minimum(bounds.upper, 0) - far, bounds.lower)
        upper = np.where(np.isinf(bounds.upper), np.maximum(bounds.lower, 0) + far, bounds.upper)
        if self._is_hard and self._rows.limits and self._rows.is_out_of_reach(lower, upper):
            return None
        answer = self._form.solve(centre, lower, upper)
        if answer is None or not self._meets_kkt(answer, centre):
            return None
        answer.z[abs(answer.z) < self._least_entry] = 0.0
        hard_rows = slice(None if self._is_hard else self._rows.states.start)
        return None if self._rows.violated(answer.z, bounds, TOLERANCE)[hard_rows].any() else answer

    def _meets_kkt(self, answer: Answer, centre: Array) -> bool:
        z, v, slacks, gradient, gap = answer
        slope, slack_slope = self._weights * v, self._penalties * slacks
        consistent = abs(centre + self._basis @ v - z).max() <= _RESIDUAL
        steepest = max(abs(slope).max(), abs(slack_slope).max(initial=0))
        stationary = abs(slope + self._transposed @ gradient).max() <= _RESIDUAL * (1 + steepest)
        objective = slope @ v + slack_slope @ slacks + abs(gradient @ z)
        return bool(consistent and stationary and gap <= _RESIDUAL * (1 + objective))


def crossing_penalties(
    limits: LimitRows, units: Array, basis: Any, weights: Array, firmness: float
) -> Array:
    """All the steps of one state count alike, in that state's own units.

    Moving a row r by d costs at least d^2 / sum((r @ basis)^2 / weights).
    """
    used = weights > LEAST_WEIGHT
    ease = (limits.on_policy @ basis)[:, used] ** 2 @ (1 / weights[used])
    easiest = np.full(limits.on_state.shape[1], 1e-300)
    np.maximum.at(easiest, limits.component, ease)
    factors = np.where(limits.is_capture_point, MODERATE, firmness)
    return np.asarray(factors * units**2 / easiest[limits.component])


class _DenseForm:
    """DAQP on (v, s), for a policy of offsets without a regulariser."""

    def __init__(self, basis: Array, rows: Array, curvatures: Array) -> None:
        self._on_z, size = rows, len(basis)
        on_v = np.vstack([basis, rows @ basis])
        count, slacks = len(on_v), len(curvatures) - size
        self._C = np.hstack([on_v, np.eye(count, slacks, slacks - count)])
        H = np.diag(np.r_[np.maximum(curvatures[:size], LEAST_WEIGHT), curvatures[size:]])
        self._solver = Daqp(H, self._C, -np.ones(count), np.ones(count))

    def solve(self, centre: Array, lower: Array, upper: Array) -> Answer | None:
        size, at_centre = len(centre), np.concatenate([centre, self._on_z @ centre])
        lower, upper = lower - at_centre, upper - at_centre
        # On the edge of the feasible set, the rounding of these bounds must not rule a plan out.
        tolerance = max(DAQP_TOLERANCE, _ROUNDING * abs(at_centre).max())
        x, multipliers = self._solver.solve_cold(None, lower, upper, tolerance)
        if np.isnan(x[0]):
            return None
        values = self._C @ x
        gradient = multipliers[:size] + multipliers[size:] @ self._on_z
        gap = _gap(multipliers, values, lower, upper)
        return Answer(centre + values[:size], x[:size], x[size:], gradient, gap)


class _SparseForm:
    """PIQP on (w, v, s), for the w of `Inequalities`."""

    def __init__(self, qp: QP, basis: Any, rows: Array, curvatures: Array, price: float) -> None:
        from scipy import sparse

        size, slacks = qp.layout.size, len(curvatures) - qp.layout.size
        self._form = form = Inequalities(qp, np.zeros(size), rows, spare=len(curvatures))
        self._v = form.size - len(curvatures)
        last = np.arange(-slacks, 0)
        form.C.add(form.shape[0] + last, form.size + last, 1.0)
        self._C, self._linear = form.C.sparse(form.shape), np.zeros(form.size)
        self._linear[form.largest] = price
        H = sparse.diags(np.r_[np.zeros(self._v), curvatures], format="csc")
        A = sparse.hstack([sparse.eye(size, self._v), -basis, sparse.eye(size, slacks) * 0], "csc")
        # Firm penalties cost digits, without which it does not converge.
        settings = {"iterative_refinement_always_enabled": slacks > 0}
        # Each offset is within the range of its input, and needs no bounds of its own.
        form.lower[qp.layout.offsets], form.upper[qp.layout.offsets] = -np.inf, np.inf
        form.lower[form.bottoms], form.upper[form.tops] = -1.0, 1.0
        self._solver = Piqp(H, self._C, form.lower, form.upper, settings, A=A)

    def solve(self, centre: Array, lower: Array, upper: Array) -> Answer | None:
        form, size, inputs = self._form, len(centre), len(self._form.tops)
        low, high = form.lower.copy(), form.upper.copy()
        low[form.bottoms], high[form.tops] = lower[:inputs], upper[:inputs]
        low[form.further], high[form.further] = lower[inputs:], upper[inputs:]
        high[form.largest] = OUT_OF_REACH * abs(np.r_[lower[:inputs], upper[:inputs]]).max()
        x, multipliers = self._solver.solve(self._linear, low, high, centre)
        if np.isnan(x[0]):
            return None
        gap = _gap(multipliers[:-size], np.concatenate([x, self._C @ x]), low, high)
        v, slacks = np.split(x[self._v :], [size])
        return Answer(x[:size], v, slacks, -multipliers[-size:], gap)


def _gap(multipliers: Array, values: Array, lower: Array, upper: Array) -> float:
    bound = np.where(multipliers > 0, upper, np.where(multipliers < 0, lower, 0.0))
    return float(abs(multipliers) @ abs(bound - values))
