"""The expected cost in variables that the Riccati gain has stabilised.

In the inputs themselves, the Hessian of an unstable plant grows like (spectral radius)^(2N), and
rounding hides the optimum. But with u = -K x + v the cost is a plain sum of squares of the v, and
each v moves the inputs by a response that decays. So every policy can be written as

    z = gain @ x + rest + basis @ v,    at the cost  x'(least)x + constant + weights @ v^2

where no number is large. Each signal that the policy feeds back has such a response of its own.
That needs the later inputs to be free to respond. Where they are not (`stabilisable_offsets`,
`stabilisable_gains`), the plain Hessian is diagonalised instead, which loses digits.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from lossyloop.channel.laws import DELIVERED, MarkovLoss
from lossyloop.controller.problem import SATURATIONS, Problem
from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.cost import noise_gain_groups
from lossyloop.controller.qp.policy import DROPOUT, Index
from lossyloop.controller.qp.triplets import Triplets
from lossyloop.controller.quadratic import diagonalise, pseudo_inverse
from lossyloop.controller.riccati import input_cost
from lossyloop.plant.model import Array

_EXPLAINED = 1e-12  # a share of the noise's variance below this is the quadrature's rounding


def stabilisable_offsets(problem: Problem) -> bool:
    """Whether the later inputs can answer all that the links do to the offsets."""
    if problem.is_lossless:
        return True
    all_or_nothing = problem.memory in (0, problem.horizon - 1) or not problem.dropout_feedback
    return problem.interval == 1 and all_or_nothing


def stabilisable_gains(problem: Problem, source: int) -> bool:
    """Whether every later input can answer the noise of this step, and none of them is lost."""
    remembered = source + problem.memory >= problem.horizon - 1
    delivered = problem.is_lossless or source + 1 >= problem.interval
    return remembered and delivered


def _loss_innovations(losses: MarkovLoss, steps: int) -> tuple[Array, Array]:
    """L and d: L (nu - p) is uncorrelated, with the variances d. L is lower triangular."""
    delivery = losses.mean_delivery
    variance = delivery * (1 - delivery)
    if losses.independent or not variance:
        return np.eye(steps), np.full(steps, variance)
    each = (DELIVERED * np.eye(steps)).astype(np.int8)
    covariance = losses.probability(each[:, None] | each) - delivery**2
    root = np.linalg.cholesky(covariance + 1e-12 * variance * np.eye(steps))
    return np.linalg.inv(root / np.diag(root)), np.diag(root) ** 2


class StabilisedCost:
    """Inputs are in units of their bounds, as in the QP."""

    def __init__(self, qp: QP) -> None:
        self._qp, self._problem = qp, qp.problem
        plant, size = self._problem.plant, qp.layout.size
        self._A, self._B = plant.A, plant.B * qp.layout.u_max
        self._stages = list(self._problem.stages())[::-1]
        _, _, self._source = qp.layout.entries()
        self.gain, self.rest = np.zeros((size, plant.states)), np.zeros(size)
        self.least, self.constant = np.zeros_like(plant.A), 0.0
        # The basis is large and only a constrained solve needs it, so its parts wait.
        self._parts: list[Callable[[Triplets, Array], None]] = []
        self._state_responses = self._responses_to_states()
        self._dropouts = qp.layout.dropouts()
        if stabilisable_offsets(self._problem):
            self._stabilise_offsets()
        else:
            self._plain_offsets()
        self._add_noise_gains()

    def __call__(self, v: Array, state: Array) -> float:
        excess = self.directions[1] @ v**2 if v.any() else 0.0
        return float(state @ self.least @ state + self.constant + excess)

    @cached_property
    def directions(self) -> tuple[Any, Array]:
        """The basis, as a sparse matrix, and the weights."""
        size = self._qp.layout.size
        basis, weights = Triplets(), np.zeros(size)
        for add in self._parts:
            add(basis, weights)
        if not stabilisable_offsets(self._problem):
            return basis.sparse((size, size)), weights
        return self._from_innovations @ basis.sparse((size, size)), weights

    def saturated_lqr(self, state: Array, lower: Array, upper: Array) -> Array:
        """The policy whose offsets are the LQR inputs, each cut to the bounds of one step."""
        z = np.zeros(self._qp.layout.size)
        by_step = self._qp.layout.offsets.reshape(self._problem.horizon, -1)
        for stage, offsets in zip(self._stages, by_step, strict=True):
            z[offsets] = np.clip(np.nan_to_num(-stage.gain @ state), lower, upper)
            state = self._A @ state + self._B @ z[offsets]
        return z

    def _responses_to_states(self) -> list[Array]:
        """For each step s, the optimal inputs from s on, as a matrix on x(s)."""
        responses = [np.zeros((0, len(self._A)))]
        for stage in reversed(self._stages):
            later = responses[-1] @ (self._A - self._B @ stage.gain)
            responses.append(np.vstack([-stage.gain, later]))
        return responses[::-1]

    @cached_property
    def _input_responses(self) -> tuple[Array, Array]:
        """The basis and the weights of the inputs of a sure link. Any tail of it is one too."""
        inputs = self._B.shape[1]
        basis = np.zeros((self._problem.horizon * inputs,) * 2)
        weights = np.zeros(len(basis))
        for step, stage in enumerate(self._stages):
            own = slice(step * inputs, (step + 1) * inputs)
            basis[own, own], weights[own] = diagonalise(stage.curvature)
            basis[own.stop :, own] = self._state_responses[step + 1] @ self._B @ basis[own, own]
        return basis, weights

    def _add_tail(self, index: Index, covariance: Array, basis: Triplets, weights: Array) -> None:
        """For the last inputs' gains on some signals, whose covariance is given."""
        responses, curvatures = self._input_responses
        first = len(curvatures) - len(index) // len(covariance)
        mixtures, variances = diagonalise(covariance)
        basis.add(index[:, None], index, np.asarray(np.kron(responses[first:, first:], mixtures)))
        weights[index] = np.kron(curvatures[first:], variances)

    def _add_plain(self, index: Index, block: Array, basis: Triplets, weights: Array) -> None:
        directions, weights[index] = diagonalise(block)
        basis.add(index[:, None], index, directions)

    def _plain_offsets(self) -> None:
        cost = self._qp.cost
        index, block = cost.blocks[0]
        self.gain[index] = -pseudo_inverse(block) @ cost.coupling[index]
        self.least = cost.idle + cost.coupling[index].T @ self.gain[index]
        self._parts.append(partial(self._add_plain, index, block))

    def _stabilise_offsets(self) -> None:
        """Only the first input can be lost. The later ones answer its mean, and its fates too."""
        problem, A, B, first = self._problem, self._A, self._B, self._stages[0]
        delivery = problem.input_deliveries
        offsets = self._qp.layout.offsets
        now, later = offsets[: B.shape[1]], offsets[B.shape[1] :]
        tail = self._state_responses[1]
        B_by_link = [B * (problem.link_of_input == n) for n in range(len(problem.links))]
        # For each lossy link: the gains on its first nu, and their response to the first input.
        answers = []
        for number in np.flatnonzero((problem.deliveries > 0) & (problem.deliveries < 1)).tolist():
            if len(index := self._dropout_gains(0, number)):
                answers.append((index, tail @ B_by_link[number]))

        loss_curvature = first.curvature if answers else first.idle_curvature
        covariance = problem.loss_covariance(delivery)
        of_losses = covariance * np.where(covariance > 0, loss_curvature, 0.0)  # it may overflow
        curvature = np.outer(delivery, delivery) * first.curvature + of_losses
        first_gain = (-delivery * pseudo_inverse(curvature)) @ first.curvature @ first.gain
        closed, mean = A + delivery * B @ first_gain, delivery[:, None] * first_gain
        gain = np.zeros_like(self.gain)
        gain[now], gain[later] = first_gain, tail @ closed
        for index, response in answers:
            gain[index] = response @ first_gain
        self.gain = self._from_innovations @ gain

        self.least = problem.Q + closed.T @ first.cost_after @ closed
        self.least += input_cost(-mean, problem.R_in_bounds, problem.N_in_bounds)
        self.least += first_gain.T @ of_losses @ first_gain

        def add_first_input(basis: Triplets, weights: Array) -> None:
            directions, weights[now] = diagonalise(curvature)
            basis.add(now[:, None], now, directions)
            to_mean = sum(p * tail @ B for p, B in zip(problem.deliveries, B_by_link, strict=True))
            basis.add(later[:, None], now, to_mean @ directions)
            for index, response in answers:
                basis.add(index[:, None], now, response @ directions)

        self._parts += [add_first_input, partial(self._add_tail, later, np.eye(1))]
        for number, (_, variances) in self._innovations.items():
            for source, variance in enumerate(variances):
                index = self._dropout_gains(source, number)
                if variance and len(index):
                    self._parts.append(partial(self._add_tail, index, np.array([[variance]])))
                elif len(index):
                    self._parts.append(partial(self._add_plain, index, np.zeros((len(index),) * 2)))

    def _dropout_gains(self, source: int, link: int) -> Index:
        return np.flatnonzero(self._dropouts == source * self._qp.layout.links + link)

    @cached_property
    def _innovations(self) -> dict[int, tuple[Array, Array]]:
        """Those of each link that is fed back."""
        links, layout = self._problem.links, self._qp.layout
        numbers = layout.fed_back_links.tolist()
        return {n: _loss_innovations(links[n].losses, layout.horizon) for n in numbers}

    @cached_property
    def _from_innovations(self) -> Any:
        """From mean inputs and gains on the innovations of nu, to offsets and gains on nu."""
        qp, layout = self._qp, self._qp.layout
        change = Triplets()
        others = np.flatnonzero(qp.signal != DROPOUT)
        change.add(others, others, 1.0)
        for number, (whitening, _) in self._innovations.items():
            on_link = (qp.signal == DROPOUT) & (self._dropouts % layout.links == number)
            index, delivery = np.flatnonzero(on_link), self._problem.deliveries[number]
            for row in np.unique(qp.row[index]):
                gains = index[qp.row[index] == row]
                sources = self._source[gains]
                mixing = whitening[np.ix_(sources, sources)].T
                change.add(gains[:, None], gains, mixing)
                change.add(layout.offsets[row, None], gains, -delivery * mixing.sum(axis=0))
        return change.sparse((layout.size, layout.size))

    def _add_noise_gains(self) -> None:
        problem, qp = self._problem, self._qp
        covariance = problem.noise.covariance
        square, cross = problem.noise.moments(SATURATIONS[problem.saturation])
        regression = cross @ pseudo_inverse(square)  # of w on e(w)
        explained = regression @ cross.T
        unexplained = covariance - explained
        sigma = np.sqrt(np.diag(covariance))
        unexplained[abs(unexplained) < _EXPLAINED * np.outer(sigma, sigma)] = 0.0
        for source, stage in enumerate(self._stages):
            if stabilisable_gains(problem, source):
                self.constant += np.sum(stage.cost_after * explained)
                self.constant += np.sum(stage.idle_after * unexplained)
            else:
                self.constant += np.sum(stage.idle_after * covariance)

        for number, index in enumerate(noise_gain_groups(qp.layout, square), 1):
            source = int(self._source[index[0]])
            if stabilisable_gains(problem, source):
                group = np.unique(qp.signal[index]) - 1
                response = self._state_responses[source + 1]
                self.rest[index] = (response @ regression[:, group]).ravel()
                self._parts.append(partial(self._add_tail, index, square[np.ix_(group, group)]))
            else:
                block, linear = qp.cost.blocks[number][1], qp.cost.linear[index]
                self.rest[index] = -pseudo_inverse(block) @ linear
                self.constant += float(linear @ self.rest[index])
                self._parts.append(partial(self._add_plain, index, block))
