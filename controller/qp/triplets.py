"""A sparse matrix under construction, without the cost of importing SciPy."""

from typing import Any

import numpy as np

from lossyloop.controller.qp.policy import Index
from lossyloop.plant.model import Array


class Triplets:
    def __init__(self) -> None:
        self._parts: list[tuple[Index, Index, Array | float]] = []

    def add(self, rows: Index, columns: Index, values: Array | float) -> None:
        """The three broadcast together. Within one call, no entry may be named twice."""
        self._parts.append((rows, columns, values))

    def dense(self, shape: tuple[int, int]) -> Array:
        matrix = np.zeros(shape)
        for rows, columns, values in self._parts:
            matrix[rows, columns] += values
        return matrix

    def sparse(self, shape: tuple[int, int]) -> Any:
        from scipy.sparse import csc_matrix

        if not self._parts:
            return csc_matrix(shape)
        parts = [np.broadcast_arrays(*part) for part in self._parts]
        rows, columns, values = (
            np.concatenate(each, axis=None) for each in zip(*parts, strict=True)
        )
        matrix = csc_matrix((values, (rows, columns)), shape=shape)
        matrix.eliminate_zeros()
        return matrix
