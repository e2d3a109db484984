"""A Markov jump linear system: z(t+1) = F z(t) + noise, where the links pick the matrix F."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from lossyloop.channel.link import Steps
from lossyloop.plant.model import Array


class NoFigure(Exception):
    """There is no exact figure. The text says why, as a clause."""


class Outcome(NamedTuple):
    """One way in which a step can go. See the fields of `JumpSystem`."""

    F: Array
    noise: Array
    weight: Array
    noise_cost: float

    def then(self, later: "Outcome") -> "Outcome":
        return Outcome(
            later.F @ self.F,
            later.F @ self.noise @ later.F.T + later.noise,
            self.weight + self.F.T @ later.weight @ self.F,
            self.noise_cost + later.noise_cost + float(np.sum(later.weight * self.noise)),
        )


@dataclass(frozen=True, eq=False)
class JumpSystem:
    """In each step the links' hidden state draws an outcome, and then moves.

    How it does so may vary over a cycle of steps, as with a slow sensor.
    """

    matrices: Array  # (outcome, z, z)
    noises: Array  # (outcome, z, z): the covariance that a step adds
    weights: Array  # (outcome, z, z): a step costs z' weight z ...
    noise_costs: Array  # (outcome): ... and this, for the noise that acts within it
    chances: Array  # (step of the cycle, hidden state, outcome)
    transitions: Array  # (step of the cycle, hidden state, next one)
    stationary: Array
    period: int = 1  # the loop's steps in a cycle

    @classmethod
    def of(
        cls, outcomes: list[Outcome], chances: Array, transitions: Array, stationary: Array
    ) -> "JumpSystem":
        matrices, noises, weights, noise_costs = map(np.array, zip(*outcomes, strict=True))
        if not np.isfinite(matrices).all():
            raise NoFigure("the prediction over the delay overflows")
        return cls(
            matrices, noises, weights, noise_costs, chances, transitions, stationary, len(chances)
        )

    @classmethod
    def in_turn(cls, outcomes: list[Outcome]) -> "JumpSystem":
        """A periodic system, which has these steps again and again."""
        sure = np.ones((1, 1, 1))
        system = cls.of([reduce(Outcome.then, outcomes)], sure, sure, np.ones(1))
        return replace(system, period=len(outcomes))

    @property
    def size(self) -> int:
        return int(self.matrices.shape[1])

    @property
    def building_effort(self) -> int:
        """About how many products of its matrices it takes to put it together."""
        is_lumped = len(self.chances) < self.period
        return 100 * (self.period if is_lumped else max(len(self.matrices) // 10, 1))

    @cached_property
    def is_random(self) -> bool:
        possible = (self.matrices[each.any(axis=0)] for each in self.chances)
        return any((matrices != matrices[0]).any() for matrices in possible)

    def balanced(self) -> "JumpSystem":
        """The same system in units that make its entries alike in size."""
        from scipy.linalg import matrix_balance

        coupling = abs(self.matrices).max(axis=0)
        np.fill_diagonal(coupling, 0)  # at fast sampling it would hide all the rest
        _, (units, _) = matrix_balance(coupling, permute=False, separate=True)
        squares = np.outer(units, units)
        return replace(
            self,
            matrices=self.matrices * units / units[:, None],
            noises=self.noises / squares,
            weights=self.weights * squares,
        )

    def parts(self) -> list["JumpSystem"]:
        """The groups of states that feed back on each other. The fastest to grow sets the pace."""
        from scipy.sparse.csgraph import connected_components

        count, labels = connected_components(self.matrices.any(axis=0), connection="strong")
        groups = (np.flatnonzero(labels == label) for label in range(count))
        return [self._part(group) for group in groups]

    def _part(self, group: Steps) -> "JumpSystem":
        """With no noise or cost. Outcomes that differ only on other states become one."""
        alike: dict[bytes, list[int]] = {}
        matrices = self.matrices[:, group[:, None], group]
        for outcome, matrix in enumerate(matrices):
            alike.setdefault(matrix.tobytes(), []).append(outcome)
        matrices = matrices[[outcomes[0] for outcomes in alike.values()]]
        chances = [self.chances[..., outcomes].sum(axis=-1) for outcomes in alike.values()]
        return replace(
            self,
            matrices=matrices,
            noises=np.zeros_like(matrices),
            weights=np.zeros_like(matrices),
            noise_costs=np.zeros(len(matrices)),
            chances=np.stack(chances, axis=-1),
        )
