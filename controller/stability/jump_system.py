"""A Markov jump linear system: z(t+1) = flow z(t) + noise, where the links pick the flow."""

from dataclasses import dataclass, replace

import numpy as np

from lossyloop.plant.model import Array


class NoFigure(Exception):
    """There is no exact figure. The text says why, as a clause."""


@dataclass(frozen=True, eq=False)
class JumpSystem:
    """In each step the links' hidden state draws an outcome, and then moves."""

    flows: Array  # (outcome, z, z)
    noises: Array  # (outcome, z, z): the covariance that a step adds
    weights: Array  # (outcome, z, z): a step costs z' weight z ...
    noise_costs: Array  # (outcome): ... and this, for the sensor noise that reaches the input
    chances: Array  # (hidden state, outcome)
    transition: Array
    stationary: Array

    @property
    def size(self) -> int:
        return int(self.flows.shape[1])

    @property
    def is_random(self) -> bool:
        return bool((self.flows != self.flows[0]).any())

    def balanced(self) -> "JumpSystem":
        """The same system in units that make its entries alike in size."""
        from scipy.linalg import matrix_balance

        coupling = abs(self.flows).max(axis=0)
        np.fill_diagonal(coupling, 0)  # at fast sampling it would hide all the rest
        _, (units, _) = matrix_balance(coupling, permute=False, separate=True)
        squares = np.outer(units, units)
        return replace(
            self,
            flows=self.flows * units / units[:, None],
            noises=self.noises / squares,
            weights=self.weights * squares,
        )

    def parts(self) -> list["JumpSystem"]:
        """The groups of states that feed back on each other. The fastest to grow sets the pace."""
        from scipy.sparse.csgraph import connected_components

        count, labels = connected_components(self.flows.any(axis=0), connection="strong")
        groups = (np.flatnonzero(labels == label) for label in range(count))
        return [
            replace(
                self,
                flows=self.flows[:, group[:, None], group],
                noises=self.noises[:, group[:, None], group],
                weights=self.weights[:, group[:, None], group],
            )
            for group in groups
        ]
