"""The map L that takes a jump system's second moments one step on, and equations in it.

With X_i = E[z z' while the hidden state is i],

    L(X)_j = sum over i and k of  transition[i, j] chances[i, k] flow_k X_i flow_k'.

Where the chain varies over a cycle of steps, L is the maps of all of them in turn.
Its matrix has size^4 entries, so it is only ever applied, and equations are solved by GMRES.
"""

from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np

from lossyloop.controller.stability.jump_system import JumpSystem, NoFigure
from lossyloop.plant.model import Array

EFFORT = 1e11  # the multiplications that one figure may take: a few seconds

_MOST_DOUBLINGS, _MOST_ITERATIONS = 40, 200
_CALL = 3e4  # the overhead of a product of small matrices, in multiplications
_EIGENVALUES = 60  # in products of matrices of that size


class Effort:
    """A budget of multiplications, so that a large loop ends in a reason and not in a long wait."""

    def __init__(self, budget: float) -> None:
        self._left = budget

    def spend(self, products: float, size: int) -> None:
        self._left -= products * (size**3 + _CALL)
        if self._left < 0:
            raise NoFigure("the loop is too large to work it out in a few seconds")


class Moments:
    """Second moments are arrays (hidden state, z, z)."""

    def __init__(self, system: JumpSystem, effort: Effort) -> None:
        self.system, self._effort = system, effort
        self.shape = (len(system.stationary), system.size, system.size)
        self._possible = [np.flatnonzero(each.any(axis=0)) for each in system.chances]
        flows = np.tensordot(system.stationary @ system.chances, system.matrices, 1)
        effort.spend(len(flows) - 1, system.size)
        self._mean_flow: Array = reduce(np.matmul, flows[::-1])
        if not np.isfinite(self._mean_flow).all():
            raise NoFigure("the growth over a whole cycle of steps overflows")

    @cached_property
    def mean_growth(self) -> float:
        """The growth if every step had the mean F."""
        self._effort.spend(_EIGENVALUES, self.system.size)
        return float(abs(np.linalg.eigvals(self._mean_flow)).max() ** 2)

    def advance(self, moments: Array) -> Array:
        """L(moments)."""
        for step in range(len(self._possible)):
            moments = self._step(moments, step)
        return moments

    def cycle(self, moments: Array, *, noisy: bool) -> tuple[Array, float]:
        """The moments after a cycle of steps, and the cost of those steps."""
        system, cost = self.system, 0.0
        for step, chances in enumerate(system.chances):
            cost += float(np.sum(np.tensordot(chances, system.weights, 1) * moments))
            moments = self._step(moments, step)
            if noisy:
                shares = system.stationary[:, None] * chances
                cost += float(shares.sum(axis=0) @ system.noise_costs)
                moments += np.tensordot(system.transitions[step].T @ shares, system.noises, 1)
        return moments, cost

    def _step(self, moments: Array, step: int) -> Array:
        system = self.system
        self._effort.spend(2 * len(moments) * len(self._possible[step]), system.size)
        moved = np.zeros(self.shape)
        for outcome in self._possible[step]:
            F = system.matrices[outcome]
            moved += system.chances[step, :, outcome, None, None] * (F @ moments @ F.T)
        return _mixed(system.transitions[step].T, moved)

    def solve(self, rate: float, source: Array, tolerance: float) -> tuple[Array, Array]:
        """X with rate X - L(X) = source, and what is left of `source`, which may be much."""
        from scipy.sparse.linalg import LinearOperator, gmres

        rough = self._rough_inverse(rate)

        def apply(vector: Array) -> Array:
            # Orthogonalising the result costs about as much as these products.
            self._effort.spend(60, round(source.size ** (1 / 3)))
            moments = rough(vector.reshape(self.shape))
            return np.ravel(rate * moments - self.advance(moments))

        operator = LinearOperator((source.size, source.size), apply, dtype=float)
        found, _ = gmres(
            operator, source.ravel(), rtol=tolerance, restart=_MOST_ITERATIONS, maxiter=1
        )
        moments = _symmetric(rough(found.reshape(self.shape)))
        return moments, _symmetric(source - rate * moments + self.advance(moments))

    def _rough_inverse(self, rate: float) -> Callable[[Array], Array]:
        """Solves the equation for the mean F, from which L differs only through the links.

        In the eigenvectors of the transition matrix, that is one Stein equation for each.
        """
        root = np.sqrt(self.system.stationary)
        even = reduce(np.matmul, self.system.transitions) * root[:, None] / root
        values, vectors = np.linalg.eigh((even + even.T) / 2)  # exact for a reversible chain
        into, back = vectors.T / root, vectors * root[:, None]
        if rate <= self.mean_growth:  # that series would diverge, and a near one serves
            rate = 1.01 * self.mean_growth
        series = [self._doublings(value / rate) for value in values]

        def solve(source: Array) -> Array:
            self._effort.spend(2 * sum(map(len, series)), self.system.size)
            sums = _mixed(into, source)
            for total, doublings in zip(sums, series, strict=True):
                for sign, power in doublings:
                    total += sign * (power @ total @ power.T)
            return _mixed(back, sums) / rate

        return solve

    def _doublings(self, factor: float) -> list[tuple[float, Array]]:
        """Each doubles the terms of the sum over k of factor^k F^k X F^k', for the mean F."""
        sign, power = np.sign(factor), np.sqrt(abs(factor)) * self._mean_flow
        found: list[tuple[float, Array]] = []
        while len(found) < _MOST_DOUBLINGS and np.linalg.norm(power) > 1e-3:
            found.append((sign, power))
            sign, power = 1.0, power @ power
        self._effort.spend(len(found), self.system.size)
        return found


def _symmetric(moments: Array) -> Array:
    return np.asarray(moments + moments.transpose(0, 2, 1)) / 2


def _mixed(matrix: Array, moments: Array) -> Array:
    """A matrix applied along the hidden states."""
    return (matrix @ moments.reshape(len(moments), -1)).reshape(moments.shape)
