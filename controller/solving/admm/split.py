"""The QP in the coordinates in which ADMM solves it.

Write a row of the policy as (eta + sum(Lambda) / 2, Lambda / 2, Theta). The input bound then says
that the row lies in the unit l1 ball. The *split vector* holds the rows in that form, each after a
copy of its eta if the regulariser needs one, and then the drift. Each entry is scaled by the root
of its curvature, so that units do not matter.

The split vectors of all policies form a subspace. The *modes* are an orthonormal basis of it in
which the Hessian is diagonal. Those of eta and Lambda take one dense matrix. Those of the noise
gains on one step are a Kronecker product, of a matrix for the rows and one for the components.
"""

import numpy as np

from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.policy import DROPOUT, OFFSET, Index
from lossyloop.plant.model import Array

_LEAST_CURVATURE = 1e-7  # they are of order 1


class Split:
    """Half the cost is curvatures @ m^2 / 2 + slopes(x) @ m + a term in x, for the modes m."""

    def __init__(self, qp: QP) -> None:
        self._qp = qp
        layout, cost = qp.layout, qp.cost
        copies = 1 if qp.problem.mu else 0
        self._slots = np.arange(layout.size) + copies * (qp.row + 1)  # of the entries of z
        self.row_starts = self._slots[layout.offsets] - copies
        self._copies = self.row_starts if copies else np.empty(0, np.intp)
        self.drift = slice(layout.size + len(self._copies), None)
        self.size = self.drift.start + len(qp.drift.rows)
        self.scale = np.ones(self.size)
        self._share = np.where(qp.signal == DROPOUT, 0.5, 1.0)  # of z, in a row

        dense_curvatures = self._diagonalise_offsets_and_dropout_gains()
        gain_curvatures = self._diagonalise_noise_gains()
        self.curvatures = np.concatenate([dense_curvatures, gain_curvatures.ravel()])
        self.definite = bool(self.curvatures.min() > _LEAST_CURVATURE)
        gathered = np.concatenate([self._dense_slots, self._gain_slots.ravel()])
        is_real = np.concatenate([np.ones(len(self._dense_slots), bool), self._is_gain.ravel()])
        self._scatter = np.empty(self.size, np.intp)
        self._scatter[gathered[is_real]] = np.flatnonzero(is_real)

        # Each entry's size times these is its part in its row's l1 norm, and its size in z.
        self.in_ball, self.in_policy = np.zeros((2, self.size))
        self.in_ball[self._slots] = 1 / self.scale[self._slots]
        gains = qp.signal != OFFSET
        self.in_policy[self._slots[gains]] = self.in_ball[self._slots[gains]] / self._share[gains]
        self.in_policy[self._copies] = 1 / self.scale[self._copies]

        self._slope_gain = self._slopes_of(cost.coupling.T)
        self._slope_at_rest = self._slopes_of(cost.linear[None])

    def slopes(self, states: Array) -> Array:
        slopes: Array = states @ self._slope_gain + self._slope_at_rest
        return slopes

    def unconstrained_optimum(self) -> tuple[Array, Array]:
        """The gain on the state and the rest of the z that is best without constraints."""
        slopes = np.vstack([self._slope_gain, self._slope_at_rest])
        z = self.to_policy(self.from_modes(-slopes / self.curvatures))
        return z[:-1].T, z[-1]

    def to_modes(self, vectors: Array) -> Array:
        """Those of the nearest point of the subspace."""
        dense = vectors.take(self._dense_slots, axis=1).dot(self._dense_modes)
        gains = vectors.take(self._gain_slots, axis=1) @ self._row_modes
        if self._noise_modes is not None:
            gains = self._noise_modes.T @ gains
        return np.concatenate((dense, gains.reshape(len(vectors), -1)), axis=1)

    def from_modes(self, modes: Array) -> Array:
        paths, count = len(modes), self._dense_modes.shape[1]
        dense = modes[:, :count].dot(self._dense_modes.T)
        gains = modes[:, count:].reshape(paths, *self._gain_slots.shape) @ self._row_modes_back
        if self._noise_modes is not None:
            gains = self._noise_modes @ gains
        return np.concatenate((dense, gains.reshape(paths, -1)), axis=1).take(self._scatter, axis=1)

    def from_policy(self, z: Array) -> Array:
        vectors = np.empty((len(z), self.size))
        vectors[:, self._slots] = z * self.scale[self._slots]
        vectors[:, self._dense_slots] = z[:, self._dense_variables] @ self._embedding.T
        return vectors

    def to_policy(self, vectors: Array) -> Array:
        """The policy that the rows describe, whatever the copies and the drift say."""
        offsets = self._qp.layout.offsets
        z: Array = vectors.take(self._slots, axis=1) / (self.scale[self._slots] * self._share)
        half_lambda = z * (1 - self._share)
        z[:, offsets] -= np.add.reduceat(half_lambda, offsets, axis=1)
        return z

    def _slopes_of(self, gradients: Array) -> Array:
        """Linear terms in z, as linear terms in the modes."""
        qp = self._qp
        own_offset = gradients[:, qp.layout.offsets[qp.row]]
        by_row_entry = np.where(qp.signal == DROPOUT, 2 * gradients - own_offset, gradients)
        vectors = np.zeros((len(gradients), self.size))
        vectors[:, self._slots] = by_row_entry / self.scale[self._slots]
        return self.to_modes(vectors)

    def _diagonalise_offsets_and_dropout_gains(self) -> Array:
        qp = self._qp
        index, hessian = qp.cost.blocks[0]
        row, is_offset = qp.row[index], qp.signal[index] == OFFSET
        same_row = row[is_offset, None] == row
        to_rows = np.diag(self._share[index])
        to_rows[is_offset] = same_row * qp.centre[index]
        from_rows = np.linalg.inv(to_rows)
        row_scale = _root(np.diag(from_rows.T @ hessian @ from_rows))

        copied = np.flatnonzero(is_offset) if len(self._copies) else np.empty(0, np.intp)
        copies = np.eye(len(index))[copied]
        drift = qp.drift.rows[:, index]
        drift_scale = 1 / _root(((drift @ from_rows / row_scale) ** 2).sum(axis=1))

        drift_slots = np.arange(self.drift.start, self.size)
        self._dense_variables = index
        self._dense_slots = np.concatenate([self._slots[index], self._copies, drift_slots])
        scale = np.concatenate([row_scale, row_scale[copied], drift_scale])
        self.scale[self._dense_slots] = scale
        self._embedding = scale[:, None] * np.vstack([to_rows, copies, drift])
        basis, triangle = np.linalg.qr(self._embedding)
        inverse = np.linalg.inv(triangle)
        curvatures, rotation = np.linalg.eigh(inverse.T @ hessian @ inverse)
        self._dense_modes = basis @ rotation
        return np.asarray(curvatures)

    def _diagonalise_noise_gains(self) -> Array:
        """They are gathered as (step fed back, component, row), padded to the most rows."""
        qp, layout, cost = self._qp, self._qp.layout, self._qp.cost
        source = layout.entries()[2]
        gains = np.flatnonzero(qp.signal > DROPOUT)
        sources = np.unique(source[gains])
        components = np.unique(qp.signal[gains]) - 1
        most_rows = min(layout.memory, layout.horizon - 1) * layout.inputs
        shape = (len(sources), len(components), most_rows)
        self._gain_slots: Index = np.zeros(shape, np.intp)
        self._is_gain = np.zeros(shape, bool)
        self._row_modes = np.zeros((len(sources), most_rows, most_rows))
        curvatures = np.ones(shape)

        noise_scale, correlation = _normalised(cost.noise_square[np.ix_(components, components)])
        noise_curvatures = np.ones(len(components))
        self._noise_modes: Array | None = None
        if np.count_nonzero(correlation) > len(components):
            noise_curvatures, self._noise_modes = np.linalg.eigh(correlation)
        for step in sources:
            index = gains[source[gains] == step].reshape(-1, len(components)).T
            rows, count = qp.row[index[0]], index.shape[1]
            row_scale, weight = _normalised(cost.gain_weight[np.ix_(rows, rows)])
            row_curvatures, self._row_modes[step, :count, :count] = np.linalg.eigh(weight)
            curvatures[step, :, :count] = np.outer(noise_curvatures, row_curvatures)
            self._gain_slots[step, :, :count] = self._slots[index]
            self._is_gain[step, :, :count] = True
            self.scale[self._slots[index]] = np.outer(noise_scale, row_scale)
        self._row_modes_back = self._row_modes.transpose(0, 2, 1).copy()
        return curvatures


def _root(diagonal: Array) -> Array:
    return np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def _normalised(matrix: Array) -> tuple[Array, Array]:
    """The roots of the diagonal, and the matrix scaled by them to a unit diagonal."""
    root = _root(np.diag(matrix))
    return root, matrix / np.outer(root, root)
