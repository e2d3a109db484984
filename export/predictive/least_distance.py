"""A planner's QP as the exported solver takes it: the least |x - start| within rows on x.

The variables of the policy, and those that its bounds need besides, are

    gain @ state + basis @ x

with a basis that makes the Hessian the identity. It is lower triangular by steps, so a row of an
early step ends early.
"""

from typing import NamedTuple

import numpy as np

from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.inequalities import Inequalities
from lossyloop.controller.qp.limits.constraints import ConstraintRows
from lossyloop.controller.qp.limits.rows import LimitRows, limit_rows
from lossyloop.controller.qp.policy import Index
from lossyloop.controller.qp.preview import Preview
from lossyloop.controller.qp.stabilised import StabilisedCost
from lossyloop.controller.qp.standard_form import Objective, StandardForm
from lossyloop.controller.solving.shortcuts.unconstrained import UnconstrainedOptimum
from lossyloop.controller.solving.stabilised_solver import FIRM, LEAST_WEIGHT, crossing_penalties
from lossyloop.plant.model import Array, SteadyState


class Rows(NamedTuple):
    """lower <= on_state @ state + on_x @ x + on_target * (state, input)[target] <= upper."""

    on_state: Array
    on_x: Array
    lower: Array
    upper: Array
    target: Index
    on_target: Array
    softness: Array  # the inverse of the penalty on crossing a bound; 0 if the row is hard

    def then(self, later: "Rows") -> "Rows":
        return Rows._make(map(np.concatenate, zip(self, later, strict=True)))

    def of(self, index: Index) -> "Rows":
        return Rows._make(part[index] for part in self)


class LeastDistance:
    def __init__(self, qp: QP) -> None:
        self.qp, self.cost = qp, StabilisedCost(qp)
        self.unconstrained = UnconstrainedOptimum(qp, self.cost.gain, self.cost.rest)
        self._bounds = Inequalities(qp, np.zeros(qp.layout.size), np.zeros((0, qp.layout.size)))
        if has_only_offsets(qp):
            self._from_stabilised()
        else:
            self._from_standard_form()

    def policy_rows(self) -> Rows:
        """The policy's variables, then the rows that bound its inputs and their changes."""
        layout, plant, form = self.qp.layout, self.qp.problem.plant, self._bounds
        rows = self._rows(np.vstack([np.eye(form.size), form.C.dense(form.shape)]))
        rows.upper[form.size :] = form.upper[form.size :]
        inputs = np.arange(len(layout.offsets)) % layout.inputs
        rows.lower[form.bottoms] = (plant.u_min / layout.u_max)[inputs]
        rows.upper[form.tops] = (plant.u_max / layout.u_max)[inputs]
        for ends in (form.bottoms, form.tops):
            rows.target[ends] = layout.states + inputs
            rows.on_target[ends] = 1 / layout.u_max[inputs]
        constraints = ConstraintRows(self.qp, self.cost.gain, None, soft=False)
        changes = self._rows(constraints.rows[len(self.qp.drift.rows) :])
        changes = changes._replace(lower=-constraints.max_changes, upper=constraints.max_changes)
        return rows.of(np.r_[: layout.size, form.size : len(rows.lower)]).then(changes)

    def drift_rows(self) -> Rows:
        return self._rows(self.qp.drift.rows)

    def limits(self) -> list[LimitRows]:
        """The hard ones and the soft ones, with the capture points last. Empty if none is kept."""
        margins = self.qp.problem.margins
        ordered = []
        for limits in limit_rows(self.qp, margins) if margins else ():
            order = np.argsort(limits.is_capture_point, kind="stable")
            ordered.append(LimitRows._make(part[order] for part in limits))
        return ordered

    def limit_rows(self, limits: LimitRows, *, soft: bool) -> Rows:
        units = ConstraintRows(self.qp, self.cost.gain, limits, soft=soft).units
        rows = self._rows(limits.on_policy / units[:, None])
        if soft:
            penalties = crossing_penalties(
                limits, units, self.cost.directions[0], self._weights, FIRM
            )
            rows = rows._replace(softness=1 / penalties)
        return rows._replace(
            on_state=rows.on_state + limits.on_state / units[:, None],
            lower=limits.lower / units,
            upper=limits.upper / units,
            target=limits.component,
            on_target=1 / units,
        )

    def preview(self, steps: int) -> Array:
        """How each of the targets to come moves `start`, as (step, state and then input, x)."""
        layout, preview = self.qp.layout, Preview(self.qp, self.cost)
        width = layout.states + layout.inputs
        shifts = []
        for ahead in np.eye(steps * width).reshape(-1, steps, width):
            shifts.append(preview.shift(SteadyState(*np.hsplit(ahead, [layout.states]))))
        return np.asarray(np.array(shifts) @ self._from_v.T).reshape(steps, width, -1)

    def _from_stabilised(self) -> None:
        basis, weights = self.cost.directions
        self._weights = weights / (np.median(weights) or weights.max() or 1.0)
        roots = np.sqrt(np.maximum(self._weights, LEAST_WEIGHT))
        self._gain, self._basis = self.cost.gain, basis.toarray() / roots
        self.start, self._from_v = np.zeros(len(roots)), np.diag(roots)

    def _from_standard_form(self) -> None:
        qp, size = self.qp, self.qp.layout.size
        objective = Objective(qp)
        form = StandardForm(qp, objective, np.zeros(size))
        H, _ = form.dense
        step = qp.row // qp.layout.inputs
        steps = np.r_[step, step[form.lifted], np.arange(len(form.largest))]
        latest_first = np.argsort(steps, kind="stable")[::-1]
        root = np.linalg.cholesky(H[np.ix_(latest_first, latest_first)])
        self._basis = np.empty_like(H)
        self._basis[latest_first] = np.triu(np.linalg.inv(root).T)[:, ::-1]
        self._gain = -self._basis @ self._basis.T @ form.coupling.T
        self.start = -self._basis.T @ form.linear
        basis, weights = self.cost.directions
        self._weights = weights / objective.scale
        self._from_v = self._basis.T @ form.H.dense(H.shape)[:, :size] @ basis.toarray()

    def _rows(self, on_variables: Array) -> Rows:
        """Without bounds. The rows may be on the policy's variables alone."""
        count, width = on_variables.shape
        return Rows(
            on_state=on_variables @ self._gain[:width],
            on_x=on_variables @ self._basis[:width],
            lower=np.full(count, -np.inf),
            upper=np.full(count, np.inf),
            target=np.zeros(count, np.intp),
            on_target=np.zeros(count),
            softness=np.zeros(count),
        )


def has_only_offsets(qp: QP) -> bool:
    """Whether the policy has no gains, and the cost no regulariser."""
    return qp.layout.size == len(qp.layout.offsets) and not qp.problem.mu
