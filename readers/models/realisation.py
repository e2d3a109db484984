"""From transfer functions to state space."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lossyloop.readers.matrices import Array, describe_shape, to_array
from lossyloop.readers.text import BadFile

Fraction = tuple[Array, Array]  # numerator and denominator, with the highest power first

_RANK_TOLERANCE = 1e-11


class StateSpace(NamedTuple):
    """x' = A x + B u and y = C x + D u, where x' is dx/dt or the next state."""

    A: Array
    B: Array
    C: Array
    D: Array

    @classmethod
    def gain(cls, D: Array) -> "StateSpace":
        """A system with no state."""
        return cls(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)


def proper_fraction(numerator: Any, denominator: Any) -> Fraction:
    """The coefficients without leading zeros. Refuses a numerator of the higher degree."""
    polynomials = []
    for name, value in (("num", numerator), ("den", denominator)):
        array = to_array(value)
        if array.squeeze().ndim > 1:
            raise BadFile(
                f"has a {name} that is {describe_shape(array.shape)}, but must be one list of "
                "coefficients. For several inputs or outputs, give A, B, C and D."
            )
        polynomials.append(np.trim_zeros(array.ravel(), "f"))
    top, bottom = polynomials
    if not len(bottom):
        raise BadFile("has a den that is zero. Give its coefficients, the highest power first.")
    if len(top) > len(bottom):
        raise BadFile(
            f"is improper: num has degree {len(top) - 1} and den {len(bottom) - 1}, so it would "
            'need future measurements. Filter its derivative, or use kind = "pid", which does.'
        )
    return top, bottom


def from_fractions(fractions: Sequence[Sequence[Fraction]]) -> StateSpace:
    """From a proper transfer function for each output (a row) and each input (a column).

    Each entry is realised alone, the entries are connected in parallel, and the result is made
    minimal.
    """
    from scipy.linalg import block_diag

    rows, columns = np.eye(len(fractions)), np.eye(len(fractions[0]))
    parts = [
        (_companion_form(*fraction), rows[:, [row]], columns[[column]])
        for row, entries in enumerate(fractions)
        for column, fraction in enumerate(entries)
    ]
    system = StateSpace(
        A=block_diag(*(part.A for part, _, _ in parts)),
        B=np.vstack([part.B @ column for part, _, column in parts]),
        C=np.hstack([row @ part.C for part, row, _ in parts]),
        D=np.sum([row @ part.D @ column for part, row, column in parts], axis=0),
    )
    return system if len(parts) == 1 else _minimal(system)


def outputs_first(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """(T A inv(T), T B, [I 0]) for T = [C; N], where the rows of N span the null space of C.

    The first states are then the outputs. If those are not independent, nothing changes.
    """
    from scipy.linalg import null_space

    others = np.linalg.norm(C, 2) * null_space(C).T
    if len(C) + len(others) != len(A):
        return A, B, C
    change = np.vstack([C, others])
    return change @ A @ np.linalg.inv(change), change @ B, np.eye(*C.shape)


def _companion_form(numerator: Array, denominator: Array) -> StateSpace:
    """The controllable canonical form of b(s) / a(s), with balanced states.

    For a monic a of degree n, A is n by n, with -a[1:] as its first row and ones below the
    diagonal. B is the first unit vector, D = b[0] and C = b[1:] - D a[1:].
    """
    from scipy.linalg import matrix_balance

    numerator, denominator = np.trim_zeros(numerator, "f"), np.trim_zeros(denominator, "f")
    numerator = np.pad(numerator, (len(denominator) - len(numerator), 0)) / denominator[0]
    denominator = denominator / denominator[0]
    D = numerator[None, :1]
    C = numerator[None, 1:] - D * denominator[1:]
    if not C.any():
        return StateSpace.gain(D)
    A = np.eye(C.size, k=-1)
    A[0] = -denominator[1:]
    A, (units, _) = matrix_balance(A, permute=False, separate=True)
    return StateSpace(A, np.eye(C.size, 1) / units[0], C * units, D)


def _minimal(system: StateSpace) -> StateSpace:
    """The controllable and observable part, as in the Kalman decomposition.

    Entries that share a pole each bring a copy of it, and a spare integrator would never settle.
    """
    T = _controllable_basis(system.A, system.B)
    A, B, C = T.T @ system.A @ T, T.T @ system.B, system.C @ T
    observable = _controllable_basis(A.T, C.T)
    if observable.shape[1] == len(system.A):
        return system
    return StateSpace(observable.T @ A @ observable, observable.T @ B, C @ observable, system.D)


def _controllable_basis(A: Array, B: Array) -> Array:
    """Orthonormal columns that span [B, AB, A^2 B, ...], by Gram-Schmidt applied twice."""
    basis = np.zeros((len(A), 0))
    waiting = list(B.T)
    while waiting:
        vector = waiting.pop(0)
        fresh = vector - basis @ (basis.T @ vector)
        fresh -= basis @ (basis.T @ fresh)
        if np.linalg.norm(fresh) > _RANK_TOLERANCE * np.linalg.norm(vector):
            fresh /= np.linalg.norm(fresh)
            basis = np.column_stack([basis, fresh])
            waiting.append(A @ fresh)
    return basis
