"""Preview: how the unconstrained optimum moves if the cost counts from the targets to come."""

import numpy as np

from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.loss_indicators import loss_indicators
from lossyloop.controller.qp.policy import DROPOUT
from lossyloop.controller.qp.stabilised import StabilisedCost
from lossyloop.plant.model import Array, SteadyState


class Preview:
    def __init__(self, qp: QP, cost: StabilisedCost) -> None:
        self._qp = qp
        self._basis, weights = cost.directions
        self._inverse_weights = np.divide(
            1.0, weights, out=np.zeros_like(weights), where=weights > 0
        )
        # The mean of each variable's factor in the applied input.
        passed = loss_indicators(qp.problem, qp.row, qp.layout.dropouts()).mean()
        self._passed = np.where(qp.signal <= DROPOUT, passed, 0.0)

    def shift(self, ahead: SteadyState) -> Array:
        """v = basis' g / weights, where -2 g is the gradient in z that the targets add to the cost.

        `ahead` has a row for each step from the plan's start. The last holds from then on.
        """
        problem, layout = self._qp.problem, self._qp.layout
        last = len(ahead.state) - 1
        slopes = np.empty((layout.horizon, layout.inputs))
        pull = problem.Qf @ ahead.state[min(layout.horizon, last)]
        on_states, on_inputs = ahead.state @ problem.Q, ahead.input @ problem.R
        if problem.N is not None:
            on_states += ahead.input @ problem.N.T
            on_inputs += ahead.state @ problem.N
        for step in reversed(range(layout.horizon)):
            known = min(step, last)
            slopes[step] = (pull @ problem.plant.B + on_inputs[known]) * layout.u_max
            pull = on_states[known] + pull @ problem.plant.A
        slope = (slopes.ravel()[self._qp.row] * self._passed) @ self._basis
        return np.asarray(slope * self._inverse_weights)
