"""From transfer functions to state space."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lossyloop.readers.matrices import (
    LARGEST_NUMBER,
    Array,
    Model,
    describe_shape,
    require_small,
    to_array,
)
from lossyloop.readers.text import BadFile

Fraction = tuple[Array, Array]  # numerator and denominator, with the highest power first

_RANK_TOLERANCE = 1e-11
_MOST_SKEW = 1e4  # of a change of basis, which costs about its square in rounding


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
            'need its future input. Give den more poles. For a controller, kind = "pid" does so.'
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


def from_transfer_function(system: Any) -> StateSpace | None:
    """From one of python-control or SciPy. None if it is something else."""
    if type(system).__module__.startswith("scipy") and hasattr(system, "to_tf"):
        system = system.to_tf()
        return from_fractions(
            [[proper_fraction(row, system.den)] for row in np.atleast_2d(system.num)]
        )
    if all(hasattr(system, name) for name in ("num", "den", "dt")):
        rows = zip(system.num, system.den, strict=True)
        return from_fractions([list(map(proper_fraction, *row)) for row in rows])
    return None


def plant_model(system: StateSpace) -> Model:
    """A transfer function that is to be a plant."""
    if not len(system.A):
        raise BadFile("is a static gain, but a plant needs a state. Give it a lag, however short.")
    if system.D.any():
        raise BadFile(
            "has feedthrough: its num and den are of one degree, so the input would reach the "
            "output at once. Give it one more lag, however short, such as the sensor's."
        )
    require_small(system.A.shape)
    if not all(abs(part).max() <= LARGEST_NUMBER for part in system):
        raise BadFile("has coefficients too far apart to be computed with. Rescale or reduce it.")
    lengths = np.linalg.norm(system.C, axis=1, keepdims=True)
    if not lengths.all() or np.linalg.matrix_rank(system.C / lengths) < len(system.C):
        raise BadFile("has an output that is zero, or a combination of the others. Leave it out.")
    return Model(system.A, system.B, C=system.C, is_transfer_function=True)


def outputs_first(A: Array, B: Array, C: Array, *, continuous: bool) -> tuple[Array, Array]:
    """A and B for the state (y, z), where y = C x, and z is zero in a steady state.

    So a y that is given alone, with z = 0, means a plant that has been resting at that output.
    With E y for that steady state and N for the null space of C, x = E y + N z.
    """
    from scipy.linalg import null_space

    states, outputs, size = len(A), len(C), np.linalg.norm(C, 2)
    drift = A if continuous else A - np.eye(states)
    # Those x whose drift some input cancels.
    steady = null_space(null_space(B.T).T @ drift) if states > outputs else np.eye(states)
    E = steady @ np.linalg.pinv(C @ steady)
    if not np.allclose(C @ E, np.eye(outputs)) or np.linalg.norm(E @ C, 2) > _MOST_SKEW:
        E = np.linalg.pinv(C)  # as with a zero at s = 0, not every output can be held
    N = null_space(C)
    change = np.vstack([C, size * N.T @ (np.eye(states) - E @ C)])
    return change @ A @ np.hstack([E, N / size]), change @ B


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
