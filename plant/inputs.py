"""From each actuator's own inputs to the plant's input vector. Paths are on axis 0."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from lossyloop.plant.model import Array

Columns = slice | NDArray[np.int64]  # where an actuator's inputs lie in the plant's
# The input over one step: each piece is (path,) times from which (path, input) values hold.
# The first time is 0, and none is less than the one before it.
Pieces = list[tuple[Array, Array]]


def columns_of(inputs: NDArray[np.int64]) -> Columns:
    """A slice if they follow each other, since that copies nothing."""
    return slice(int(inputs[0]), int(inputs[-1]) + 1) if (np.diff(inputs) == 1).all() else inputs


def joined(parts: Sequence[Array], columns: Sequence[Columns]) -> Array:
    """The inputs are on the last axis."""
    if is_whole(columns):
        return parts[0]
    whole = np.empty((*parts[0].shape[:-1], sum(part.shape[-1] for part in parts)))
    for part, own in zip(parts, columns, strict=True):
        whole[..., own] = part
    return whole


def merged(parts: Sequence[Pieces], columns: Sequence[Columns]) -> Pieces:
    """The plant's input changes whenever one actuator's does."""
    if is_whole(columns):
        return parts[0]
    changes = [times for pieces in parts for times, _ in pieces[1:]]
    starts = np.sort([parts[0][0][0], *changes], axis=0)  # (piece, path)
    held = []
    for pieces in parts:
        values = np.broadcast_to(pieces[0][1], (*starts.shape, pieces[0][1].shape[-1]))
        for times, inputs in pieces[1:]:
            values = np.where((times <= starts)[..., None], inputs, values)
        held.append(values)
    return list(zip(starts, joined(held, columns), strict=True))


def is_whole(columns: Sequence[Columns]) -> bool:
    return len(columns) == 1 and type(columns[0]) is slice
