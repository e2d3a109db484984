"""Splits off the modes that do not decay, in coordinates where A keeps their length if it can."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lossyloop.plant.model import Array

UNIT_TOLERANCE = 1e-8  # a modulus this close to 1 is on the unit circle
_MODES_TRIED = 6

Spectrum = NDArray[np.complex128]


class Split(NamedTuple):
    """projection @ A = A_o @ projection. `stretch` is measured, so it includes our own errors."""

    projection: Array
    A_o: Array
    stretch: float


def split(A: Array, eigenvalues: Spectrum, *, defective: bool = False) -> Split:
    size = int(np.count_nonzero(np.abs(eigenvalues) >= 1 - UNIT_TOLERANCE))
    if size == 0:
        return Split(np.zeros((0, len(A))), np.zeros((0, 0)), 0.0)
    if _is_split(A, size):
        return _measured(A, np.eye(size, len(A)), A[:size, :size])
    from scipy.linalg import schur

    inner = 1 - UNIT_TOLERANCE
    if defective:  # rounding scatters the eigenvalues of a Jordan block to both sides of the circle
        inner -= np.abs(np.abs(np.concatenate(_jordan_clusters(A, eigenvalues))) - 1).max() * 2
    try:
        form, basis, size = schur(A.T, sort=lambda real, imag: np.hypot(real, imag) >= inner)
    except np.linalg.LinAlgError:  # it cannot tell on which side an eigenvalue lies
        return Split(np.eye(len(A)), A, np.inf)
    if size == 0:
        return Split(np.eye(len(A)), A, np.inf)
    projection, A_o = basis[:, :size].T, form[:size, :size].T
    if defective or np.abs(eigenvalues).max() > 1 + UNIT_TOLERANCE:
        return Split(projection, A_o, np.inf)
    if _is_orthogonal(A_o):
        return _measured(A, projection, A_o)
    try:
        root = _invariant_metric_root(A_o)
        return _measured(A, root @ projection, root @ A_o @ np.linalg.inv(root))
    except np.linalg.LinAlgError:
        return Split(projection, A_o, np.inf)


def balanced(A: Array) -> tuple[Array, Array]:
    """A in units that even out its couplings, and those units: x = units * (the new state)."""
    from scipy.linalg import matrix_balance

    couplings = A - np.diag(np.diag(A))  # at fast sampling the diagonal would hide them
    units = matrix_balance(couplings, permute=False, separate=True)[1][0]
    return A * units / units[:, None], units


def has_unit_jordan_block(A: Array, eigenvalues: Spectrum) -> bool:
    """Whether a repeated eigenvalue on the unit circle lacks some of its eigenvectors."""
    return bool(_jordan_clusters(A, eigenvalues))


def surely_decays(A: Array, eigenvalues: Spectrum) -> bool:
    """Whether rounding A's entries cannot carry one of its slowest modes to the unit circle.

    To give A the eigenvalue z, entries must change by a share of 1 / rho(|inv(zI - A)| |A|) at
    least. That does not depend on the units of the state.
    """
    slowest = eigenvalues[np.argsort(-np.abs(eigenvalues))[:_MODES_TRIED]]
    for angle in np.unique(np.abs(np.angle(slowest))):
        try:
            resolvent = np.linalg.inv(np.exp(1j * angle) * np.eye(len(A)) - A)
            gain = np.abs(np.linalg.eigvals(np.abs(resolvent) @ np.abs(A))).max()
        except np.linalg.LinAlgError:
            return False
        if gain * np.finfo(float).eps > 0.1:
            return False
    return True


def possible_repeats(eigenvalues: Spectrum) -> list[Spectrum]:
    """Every width is tried, since a slow pole can lie as near to a block as its own scatter."""
    groups = {
        group.tobytes(): group
        for width in np.logspace(-3, -13, 11)
        for group in _clusters(eigenvalues, width)
        if len(group) > 1
    }
    return list(groups.values())


def _measured(A: Array, projection: Array, A_o: Array) -> Split:
    if not np.isfinite(projection).all() or not np.isfinite(A_o).all():
        return Split(np.eye(len(A)), A, np.inf)
    growth = max(float(np.linalg.norm(A_o, 2)) - 1, 0.0)
    residual = np.linalg.norm(projection @ A - A_o @ projection, 2)
    rounding = np.finfo(float).eps * np.linalg.norm(projection, 2)
    weakest = np.linalg.svd(projection, compute_uv=False)[-1]
    return Split(projection, A_o, growth + float((residual + rounding) / weakest))


def _is_orthogonal(matrix: Array) -> bool:
    return np.allclose(matrix.T @ matrix, np.eye(len(matrix)), rtol=0, atol=1e-10)


def _is_split(A: Array, size: int) -> bool:
    uncoupled = not A[:size, size:].any() and not A[size:, :size].any()
    return uncoupled and _is_orthogonal(A[:size, :size])


def _clusters(values: NDArray[Any], width: float) -> list[NDArray[Any]]:
    """Groups of eigenvalues that may be one repeated eigenvalue, split by rounding."""
    groups = []
    while len(values):
        near = np.abs(values - values[0]) <= width
        groups.append(values[near])
        values = values[~near]
    return groups


def _jordan_clusters(A: Array, eigenvalues: Spectrum) -> list[Spectrum]:
    near_circle = eigenvalues[np.abs(np.abs(eigenvalues) - 1) < 1e-3]
    return [
        group
        for group in possible_repeats(near_circle)
        if abs(abs(group.mean()) - 1) <= UNIT_TOLERANCE and _lacks_eigenvectors(A, group)
    ]


def _lacks_eigenvectors(A: Array, group: Spectrum) -> bool:
    centre = group.mean()
    singular = np.linalg.svd(A - centre * np.eye(len(A)), compute_uv=False)
    rounding = 1e3 * np.abs(group - centre).max() + 1e-12 * max(singular[0], 1)
    return bool(singular[-len(group)] > rounding)


def _invariant_metric_root(A: Array) -> Array:
    """S with S A inv(S) orthogonal, for a diagonalisable A with all eigenvalues of modulus 1."""
    values, vectors = np.linalg.eig(A)
    bases = []
    for group in _clusters(values, UNIT_TOLERANCE):
        if len(group) == 1:
            bases.append(vectors[:, values == group[0]])
        else:
            # eig may return nearly parallel vectors for a repeated eigenvalue.
            shifted = A - group.mean() * np.eye(len(A))
            bases.append(np.linalg.svd(shifted)[2][-len(group) :].conj().T)
    modal = np.linalg.inv(np.hstack(bases))
    # The metric is the real part of modal^H modal; the SVD finds its root without squaring.
    _, stretch, axes = np.linalg.svd(np.vstack([modal.real, modal.imag]), full_matrices=False)
    return np.asarray((axes.T * (stretch / np.exp(np.log(stretch).mean()))) @ axes)
