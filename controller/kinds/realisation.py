"""From a PID's gains, a transfer function or a continuous model to a law in discrete time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lossyloop.controller.kinds.linear import LinearLaw
from lossyloop.plant.model import Array, discretise

Fraction = tuple[Array, Array]  # numerator and denominator, with the highest power first

_RANK_TOLERANCE = 1e-11


def pid_law(kp: Array, ki: Array, kd: Array, filter_time: Array, dt: float) -> LinearLaw:
    """kp + ki / s + kd s / (filter_time s + 1) for each loop, sampled by Tustin's rule.

    A term whose gain is zero has no state. An integral term's state is in its input's units.
    """
    loops = np.eye(len(kp))
    integrating, differentiating = loops[ki != 0], loops[kd != 0]
    pole = (2 * filter_time - dt) / (2 * filter_time + dt)
    kick = 2 * kd / (2 * filter_time + dt)
    return LinearLaw(
        A=np.diag(np.concatenate([np.ones(len(integrating)), differentiating @ pole])),
        B=np.vstack([integrating * ki * dt, differentiating * kick * (pole - 1)]),
        C=np.vstack([integrating, differentiating]).T,
        D=np.diag(kp + ki * dt / 2 + kick),
        integrals=np.vstack([integrating, np.zeros_like(differentiating)]),
    )


def sampled(law: LinearLaw, dt: float, method: str) -> LinearLaw:
    """`law` holds dc/dt = A c + B e. Raises LinAlgError if Tustin's rule meets a pole at 2 / dt."""
    if not len(law.A):
        return law
    if method == "zoh":
        A, B = discretise(law.A, law.B, dt)
        return replace(law, A=A, B=B)
    identity = np.eye(len(law.A))
    inverse = np.asarray(np.linalg.inv(identity - law.A * dt / 2))
    A = inverse @ (identity + law.A * dt / 2)
    B = inverse @ law.B * dt
    return LinearLaw(A, B, law.C @ inverse, law.D + law.C @ B / 2)


def from_fractions(fractions: Sequence[Sequence[Fraction]]) -> LinearLaw:
    """From a proper transfer function for each input (a row) and each error (a column)."""
    from scipy.linalg import block_diag

    rows, columns = np.eye(len(fractions)), np.eye(len(fractions[0]))
    parts = [
        (_companion_form(*fraction), rows[:, [row]], columns[[column]])
        for row, entries in enumerate(fractions)
        for column, fraction in enumerate(entries)
    ]
    law = LinearLaw(
        A=block_diag(*(part.A for part, _, _ in parts)),
        B=np.vstack([part.B @ column for part, _, column in parts]),
        C=np.hstack([row @ part.C for part, row, _ in parts]),
        D=np.sum([row @ part.D @ column for part, row, column in parts], axis=0),
    )
    return law if len(parts) == 1 else _minimal(law)


def _companion_form(numerator: Array, denominator: Array) -> LinearLaw:
    from scipy.linalg import matrix_balance

    numerator, denominator = np.trim_zeros(numerator, "f"), np.trim_zeros(denominator, "f")
    numerator = np.pad(numerator, (len(denominator) - len(numerator), 0)) / denominator[0]
    denominator = denominator / denominator[0]
    D = numerator[None, :1]
    C = numerator[None, 1:] - D * denominator[1:]
    if not C.any():
        return LinearLaw.gain(D)
    A = np.eye(C.size, k=-1)
    A[0] = -denominator[1:]
    A, (units, _) = matrix_balance(A, permute=False, separate=True)
    return LinearLaw(A, np.eye(C.size, 1) / units[0], C * units, D)


def _minimal(law: LinearLaw) -> LinearLaw:
    """Entries that share a pole each have a copy of it, and a spare integrator never settles."""
    reached = _reached(law.A, law.B)
    A, B, C = reached.T @ law.A @ reached, reached.T @ law.B, law.C @ reached
    seen = _reached(A.T, C.T)
    if seen.shape[1] == len(law.A):
        return law
    return LinearLaw(seen.T @ A @ seen, seen.T @ B, C @ seen, law.D)


def _reached(A: Array, B: Array) -> Array:
    """An orthonormal basis of the span of B, AB, and so on."""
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
