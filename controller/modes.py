"""The plant's modes: its orthogonal part, and how fast the inputs reach it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lossyloop.plant.model import Array, LinearPlant

UNIT_TOLERANCE = 1e-8  # a modulus this close to 1 is on the unit circle
_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Modes:
    """The part of the plant that does not decay by itself: x_o = projection @ x.

    It evolves by (A_o, B_o), and B_o takes inputs in units of their bounds. If the plant is
    Lyapunov stable, A_o is orthogonal.
    """

    eigenvalues: NDArray[np.complex128]
    projection: Array
    A_o: Array
    B_o: Array
    defective: bool  # a Jordan block lies on the unit circle
    reachability_index: int | None  # None if the inputs cannot reach all of x_o

    @property
    def spectral_radius(self) -> float:
        return float(np.abs(self.eigenvalues).max())

    @property
    def lyapunov_stable(self) -> bool:
        return not self.defective and self.spectral_radius <= 1 + UNIT_TOLERANCE

    @property
    def admits_drift(self) -> bool:
        """Whether there is an orthogonal part that the drift constraint can push inward."""
        return self.lyapunov_stable and bool(self.reachability_index)

    def displacement(self, steps: int) -> Array:
        """(A_o^n)' R_n: what n inputs add to x_o, seen from the frame that turns with A_o."""
        blocks = [self.A_o.T @ self.B_o]
        while len(blocks) < steps:
            blocks.append(self.A_o.T @ blocks[-1])
        return np.hstack(blocks)

    def zeta_max(self, interval: int) -> float:
        """The paper's bound, U_max / (sqrt(d_o) * sigma_1(pinv(R_n)))."""
        weakest = np.linalg.svd(self.displacement(interval), compute_uv=False)[-1]
        return float(weakest / np.sqrt(len(self.A_o)))


def analyse(plant: LinearPlant) -> Modes:
    A, B = plant.A, plant.B * plant.u_max
    eigenvalues = np.linalg.eigvals(A).astype(complex)
    size = int(np.count_nonzero(np.abs(eigenvalues) >= 1 - UNIT_TOLERANCE))
    defective = False
    if size == 0 or _is_split(A, size):
        projection = np.eye(size, len(A))
        A_o = A[:size, :size]
    else:
        from scipy.linalg import schur

        defective = _has_unit_jordan_block(A, eigenvalues)
        # Rounding scatters the eigenvalues of a Jordan block to both sides of the circle.
        inner = 1 - (1e-4 if defective else UNIT_TOLERANCE)
        form, basis, size = schur(A.T, sort=lambda real, imag: np.hypot(real, imag) >= inner)
        projection, A_o = basis[:, :size].T, form[:size, :size].T
    index = _reachability_index(A_o, projection @ (B / _column_norms(B)))
    modes = Modes(eigenvalues, projection, A_o, projection @ B, defective, index)
    if not modes.lyapunov_stable or _is_orthogonal(A_o):
        return modes
    root = _invariant_metric_root(A_o)
    return Modes(
        eigenvalues,
        root @ projection,
        root @ A_o @ np.linalg.inv(root),
        root @ modes.B_o,
        defective,
        index,
    )


def _column_norms(matrix: Array) -> Array:
    norms = np.linalg.norm(matrix, axis=0)
    return np.where(norms > 0, norms, 1.0)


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


def _has_unit_jordan_block(A: Array, eigenvalues: NDArray[np.complex128]) -> bool:
    """Whether a repeated eigenvalue on the unit circle lacks some of its eigenvectors."""
    near_circle = eigenvalues[np.abs(np.abs(eigenvalues) - 1) < 1e-3]
    for group in _clusters(near_circle, 1e-3) + _clusters(near_circle, 1e-6):
        centre = group.mean()
        if len(group) > 1 and abs(abs(centre) - 1) <= UNIT_TOLERANCE:
            singular = np.linalg.svd(A - centre * np.eye(len(A)), compute_uv=False)
            rounding = 1e3 * np.abs(group - centre).max() + 1e-11 * max(singular[0], 1)
            if singular[-len(group)] > rounding:
                return True
    return False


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


def _reachability_index(A: Array, B: Array) -> int | None:
    """By block Arnoldi, which stays accurate where the rank of [B AB ...] does not."""
    reached, fresh, steps = np.empty((len(A), 0)), B, 0
    while reached.shape[1] < len(A):
        for _ in range(2):
            fresh = fresh - reached @ (reached.T @ fresh)
        directions, lengths, _ = np.linalg.svd(fresh, full_matrices=False)
        fresh = directions[:, lengths > _RANK_TOLERANCE]
        if not fresh.size:
            return None
        reached, fresh, steps = np.hstack([reached, fresh]), A @ fresh, steps + 1
    return steps
