"""The plant's modes: its orthogonal part, and how fast the inputs reach it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lossyloop.controller.splitting import (
    UNIT_TOLERANCE,
    Split,
    balanced,
    has_unit_jordan_block,
    split,
)
from lossyloop.plant.model import Array, LinearPlant

_RANK_TOLERANCE = 1e-9
_ROUNDING = 1e-11  # the most by which A_o may stretch x_o, for the proof
_NEARLY_ORTHOGONAL = 1e-6  # enough to form the drift constraint, though not to prove anything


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
    stretch: float  # the largest share by which x_o can grow in a step without input or noise
    reachability_index: int | None  # None if the inputs cannot reach all of x_o
    room: float = 1.0  # the share of the inputs' unit that a drift can count on

    @property
    def spectral_radius(self) -> float:
        return float(np.abs(self.eigenvalues).max())

    @property
    def verified(self) -> bool:
        """Whether x_o keeps its length, as the proof needs, in the numbers that are in use."""
        return self.stretch <= _ROUNDING

    @property
    def lyapunov_stable(self) -> bool:
        """To within the digits with which people write down a matrix."""
        on_circle = self.spectral_radius <= 1 + UNIT_TOLERANCE
        return on_circle and not self.defective and self.stretch <= _NEARLY_ORTHOGONAL

    @property
    def admits_drift(self) -> bool:
        """Whether there is an orthogonal part that the drift constraint can push inward."""
        return self.lyapunov_stable and bool(self.reachability_index) and self.room > 0

    def displacement(self, steps: int) -> Array:
        """(A_o^n)' R_n: what n inputs add to x_o, seen from the frame that turns with A_o."""
        blocks = [self.A_o.T @ self.B_o]
        while len(blocks) < steps:
            blocks.append(self.A_o.T @ blocks[-1])
        return np.hstack(blocks)

    def zeta_max(self, interval: int) -> float:
        """The paper's bound, U_max / (sqrt(d_o) * sigma_1(pinv(R_n)))."""
        weakest = np.linalg.svd(self.displacement(interval), compute_uv=False)[-1]
        return float(self.room * weakest / np.sqrt(len(self.A_o)))

    def effective_delivery(self, interval: int, deliveries: Array) -> float:
        """sigma_min(R_n D) / sigma_min(R_n), where D holds the delivery of each input.

        Losses leave this share of the drift in the direction that is hardest to push. It lies
        between the least delivery and the greatest.
        """
        least, most = float(deliveries.min()), float(deliveries.max())
        if least == most or not self.admits_drift:
            return least
        reach = self.displacement(interval)
        weakest = np.linalg.svd(reach, compute_uv=False)[-1]
        lossy = np.linalg.svd(reach * np.tile(deliveries, interval), compute_uv=False)
        if lossy[-1] <= _RANK_TOLERANCE * lossy[0]:  # rounding would decide the ratio
            return least
        return float(np.clip(lossy[-1] / weakest, least, most))


def analyse(plant: LinearPlant, room: float = 1.0) -> Modes:
    A, B = plant.A, plant.B * plant.u_max
    eigenvalues = np.linalg.eigvals(A).astype(complex)
    parts = split(A, eigenvalues)
    defective = False
    if parts.stretch > _ROUNDING:
        # The user's units may be to blame, so try again in even ones.
        even, units = balanced(A)
        defective = has_unit_jordan_block(even, eigenvalues)
        again = split(even, eigenvalues, defective=defective)
        if again.stretch <= _NEARLY_ORTHOGONAL and not defective:
            is_better = again.stretch <= _ROUNDING or parts.stretch > _NEARLY_ORTHOGONAL
        else:
            is_better = True
        if is_better:
            parts = Split(again.projection / units, again.A_o, again.stretch)
    return Modes(
        eigenvalues=eigenvalues,
        projection=parts.projection,
        A_o=parts.A_o,
        B_o=parts.projection @ B,
        defective=defective,
        stretch=parts.stretch,
        reachability_index=_reachability_index(parts.A_o, _unit_inputs(parts.projection, B)),
        room=room,
    )


def _unit_inputs(projection: Array, B: Array) -> Array:
    """B_o in units in which rounding, not the size of an input, decides what counts as zero."""
    norms = np.linalg.norm(abs(projection) @ abs(B), axis=0)
    # The projection's own zeros are only as exact as rounding leaves them.
    noise = 1e-5 * np.linalg.norm(projection) * np.linalg.norm(B, axis=0)
    norms = np.maximum(norms, noise)
    return np.asarray(projection @ B / np.where(norms > 0, norms, 1.0))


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
        reached = np.hstack([reached, fresh])
        fresh = A @ fresh
        steps += 1
    return steps
