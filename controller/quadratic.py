"""Semidefinite matrices whose rows have very different units."""

import numpy as np

from lossyloop.plant.model import Array

_SINGULAR = 1e-14  # an eigenvalue this small, at a unit diagonal, is rounding


def diagonalise(matrix: Array) -> tuple[Array, Array]:
    """A basis and weights with basis' matrix basis = diag(weights). No entry exceeds 1."""
    diagonal = np.diag(matrix)
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(matrix / np.outer(root, root))
    values[values < _SINGULAR * values[-1]] = 0.0
    basis = vectors / root[:, None]
    largest = abs(basis).max(axis=0)
    return basis / largest, values / largest**2


def pseudo_inverse(matrix: Array) -> Array:
    """Unlike NumPy's, it does not take a row in small units for a zero one."""
    basis, weights = diagonalise(matrix)
    used = weights > 0
    return np.asarray((basis[:, used] / weights[used]) @ basis[:, used].T)
