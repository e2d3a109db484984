"""The type of a key that holds a matrix, and the checks of its shape once that is known."""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from lossyloop.plant.model import Array
from lossyloop.readers.matrices import describe_shape, to_array
from lossyloop.readers.text import BadFile, read_text
from lossyloop.scenario.keys.values import JsonSchema, Rule
from lossyloop.scenario.place import Place

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_ROUNDING = 1e-6


def names_table(value: Any) -> bool:
    return isinstance(value, str | PathLike) and str(value).lower().endswith(_TABLE_SUFFIXES)


@dataclass(frozen=True, eq=False)
class MatrixValue:
    """Numbers: one, a list or rows."""

    array: Array
    # A file such as "1,5" has a second reading, with decimal commas. The shape must settle it.
    other_reading: Array | None = None
    path: Path | None = None

    @property
    def square(self) -> Array:
        """The full matrix of a weight that `compact` may have reduced to its diagonal."""
        return self.array if self.array.ndim == 2 else np.diag(self.array)

    def best(self, place: Place, fits: Callable[[Array], int] = lambda _: 1) -> Array:
        """The reading whose shape `fits` rates higher. By default no shape can settle it."""
        if self.other_reading is None or self.path is None:
            return self.array
        with place.reading(self.path):
            if fits(self.array) == fits(self.other_reading) > 0:
                raise BadFile(
                    "is ambiguous: its commas may separate two columns or be decimal commas. "
                    "Write the numbers with decimal points, such as 1.0."
                )
        return max(self.array, self.other_reading, key=fits)

    def vector(self, place: Place, length: int, each: str) -> Array:
        """One entry for `each` of `length` things. One number stands for all of them."""
        array = self.best(place, lambda array: array.size == length)
        if array.ndim and (array.size != length or max(array.shape) != length):
            found = describe_shape(array.shape)
            raise place.error(f"is {found}, but must have {length} entries, one for each {each}.")
        return array.ravel() * np.ones(length)

    def weight(self, place: Place, size: int, each: str, *, definite: bool = False) -> Array:
        """A symmetric positive semidefinite matrix from a number, a diagonal or a matrix."""

        def fits(array: Array) -> int:
            if np.array_equal(array, array.T):
                return 3 if array.size == size else 2
            return 1 if array.size == size else 0

        array = self.best(place, fits)
        if array.ndim == 0 or array.size == size == max(array.shape):
            array = np.diag(array.ravel() * np.ones(size))
        if array.shape != (size, size):
            raise place.error(
                f"is {describe_shape(array.shape)}, but must be one number, a diagonal of {size} "
                f"(one for each {each}) or {size} by {size}."
            )
        return _semidefinite(array, place, definite)


def compact(weight: Array) -> MatrixValue:
    """A diagonal matrix as its diagonal, any other as rows."""
    diagonal = np.diag(weight)
    is_diagonal = np.array_equal(weight, np.diag(diagonal))
    return MatrixValue(np.array(diagonal if is_diagonal else weight, order="C"))


def _semidefinite(matrix: Array, place: Place, definite: bool) -> Array:
    """The matrix made exactly symmetric, with eigenvalues that rounding left below 0 set to 0."""
    # Judged at a unit diagonal, so that the units of one component do not hide another's fault.
    floor = 0 if definite else 1e-6 * abs(matrix).max()
    root = np.sqrt(np.maximum(abs(np.diag(matrix)), max(floor, 1e-200)))
    scale = np.outer(root, root)
    skew = abs(matrix - matrix.T) / scale
    if skew.max() > _ROUNDING:
        i, j = divmod(int(skew.argmax()), len(matrix))
        raise place.error(
            f"has {matrix[i, j]:g} at ({i + 1}, {j + 1}) but {matrix[j, i]:g} at "
            f"({j + 1}, {i + 1}). It must be symmetric."
        )
    matrix = (matrix + matrix.T) / 2
    values, vectors = np.linalg.eigh(matrix / scale)
    least_allowed = 1e-12 if definite else -_ROUNDING * max(values[-1], 1)
    if values[0] < least_allowed:
        fault = "indefinite" if values[0] < -_ROUNDING else "singular"
        need = "definite, so that every input has a cost" if definite else "semidefinite"
        least = np.linalg.eigvalsh(matrix)[0]
        raise place.error(
            f"is {fault}: its least eigenvalue is {least:.3g}. It must be positive {need}."
        )
    if values[0] < -1e-12 * values[-1] or np.diag(matrix).min() < 0:
        matrix = (vectors * np.maximum(values, 0)) @ vectors.T * scale
    return (matrix + matrix.T) / 2


class MatrixRule(Rule):
    def __init__(self, *, may_be_infinite: bool = False) -> None:
        self._may_be_infinite = may_be_infinite

    def check(self, value: Any, place: Place) -> MatrixValue:
        if names_table(value):
            return _read_file(place.origin.folder / value, place, self._may_be_infinite)
        with place.reading():
            return MatrixValue(to_array(value, may_be_infinite=self._may_be_infinite))

    def schema(self) -> JsonSchema:
        row = {"type": "array", "minItems": 1, "items": {"type": "number"}}
        rows = {"type": "array", "minItems": 1, "items": row}
        return {"anyOf": [{"type": "number"}, row, rows, {"type": "string"}]}


def _read_file(path: Path, place: Place, may_be_infinite: bool) -> MatrixValue:
    from lossyloop.readers.matrix_table import matrix_readings  # few runs need it

    with place.reading(path):
        readings = matrix_readings(read_text(path))
        first, *others = (to_array(rows, may_be_infinite=may_be_infinite) for rows in readings)
    return MatrixValue(first, others[0] if others else None, path)


Matrix = Annotated[MatrixValue, MatrixRule()]
