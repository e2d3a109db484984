"""Matrices as users write them: nested lists, arrays, sparse matrices and MATLAB strings."""

import re
from dataclasses import dataclass
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

MOST_STATES = 500
LARGEST_NUMBER = 1e50  # products of a few such numbers stay finite

NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf)", re.I | re.A)


class BadMatrix(Exception):
    """Its text continues a sentence that starts with the matrix's name."""


@dataclass(frozen=True, eq=False)
class Model:
    """A plant as its source gives it, before its shapes are checked."""

    A: Array
    B: Array
    dt: float | None = None
    continuous: bool | None = None  # None if the source does not say
    notes: tuple[str, ...] = ()
    C: Array | None = None  # read only if it is asked for
    state_labels: tuple[str, ...] = ()
    input_labels: tuple[str, ...] = ()
    output_labels: tuple[str, ...] = ()
    has_outputs: bool = False  # whether it has a C other than the identity, asked for or not
    is_transfer_function: bool = False  # its states mean nothing, and it has a C
    hidden: int = 0  # the last states, which are not among its outputs
    dead_time: Array | None = None  # of each input: in seconds, or in steps if it is discrete


def describe_shape(shape: tuple[int, ...]) -> str:
    if len(shape) < 2:
        return f"a list of {shape[0]}" if shape else "one number"
    return " by ".join(map(str, shape))


def input_matrix(B: Array, states: int) -> Array:
    """B as (state, input). A flat list is one column, unless there is only one state."""
    return B if B.ndim == 2 else B.reshape((1, -1) if states == 1 else (-1, 1))


def output_matrix(C: Array, states: int) -> Array:
    """C as (output, state). A flat list is one row, unless there is only one state."""
    return input_matrix(C.T, states).T


def require_small(shape: tuple[int, ...]) -> None:
    if max(shape, default=0) > MOST_STATES:
        raise BadMatrix(
            f"is {describe_shape(shape)}, beyond the limit of {MOST_STATES} states. "
            "Reduce the model first, by balanced truncation for example."
        )


def to_array(value: Any, *, may_be_infinite: bool = False) -> Array:
    """A float array of at most two dimensions."""
    if isinstance(value, str):
        value = _parse_matlab(value)
    if isinstance(value, list | tuple):
        value = _from_rows(value)
    require_small(getattr(value, "shape", ()))
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if array.dtype.kind == "c":
        raise BadMatrix("is complex. Give a real realisation.")
    if array.dtype.kind not in "iufb" or isinstance(value, bool):
        raise BadMatrix(f"is {repr(value)[:40]}, but must hold numbers, such as [[1, 0], [0, 1]].")
    if array.ndim > 2 or not array.size:
        raise BadMatrix(f"is {describe_shape(array.shape)}. Give a matrix with at least one entry.")
    array = np.array(array, dtype=float, order="C")
    bad = ~(abs(array) <= LARGEST_NUMBER)  # NaN too
    if may_be_infinite:
        bad &= ~np.isinf(array)
    if bad.any():
        where = ", ".join(str(index + 1) for index in np.argwhere(bad)[0])
        found = f"{array[bad][0]:g}".replace("nan", "NaN")
        if where:
            found += f" at ({where})"
        need = "inf, or" if may_be_infinite else "finite,"
        raise BadMatrix(f"holds {found}. Every entry must be {need} within {LARGEST_NUMBER:g}.")
    return array


def _from_rows(rows: Any) -> Array:
    nested = [isinstance(row, list | tuple) or np.ndim(row) > 0 for row in rows]
    if any(nested) and not all(nested):
        raise BadMatrix("mixes numbers and rows. Put each row in its own brackets.")
    widths = [len(row) for row in rows] if any(nested) else []
    require_small((len(rows), *widths[:1]))
    for number, width in enumerate(widths, 1):
        if width != widths[0]:
            raise BadMatrix(
                f"has {widths[0]} entries in row 1 but {width} in row {number}. "
                "All rows must be equally long."
            )
    entries = chain.from_iterable(rows) if widths else rows
    for entry in entries:
        if type(entry) is not float and (isinstance(entry, bool) or not isinstance(entry, Real)):
            raise BadMatrix(f"holds {repr(entry)[:40]}, where a real number is needed.")
    try:
        return np.array(rows, dtype=float)
    except OverflowError:
        raise BadMatrix(f"holds a number beyond {LARGEST_NUMBER:g}. Change the units.") from None


def _parse_matlab(text: str) -> float | list[Any]:
    text = re.sub(r"%.*|\.\.\..*\n?", " ", text.replace("\N{MINUS SIGN}", "-")).strip().rstrip(";")
    if NUMBER.fullmatch(text):
        return float(text)
    transposed = text.endswith("]'")
    body = text.removesuffix("'").removeprefix("[").removesuffix("]")
    if re.search(r"\d,\d", body) and re.search(r"\d[ \t]+[-+\d]", body):
        raise BadMatrix("separates numbers by both commas and spaces. Use decimal points.")
    cells = [row.replace(",", " ").split() for row in re.split(r"[;\n]", body)]
    rows = [row for row in cells if row]
    require_small((len(rows), max(len(row) for row in cells)))
    for cell in chain.from_iterable(rows):
        if not NUMBER.fullmatch(cell):
            raise BadMatrix(
                f"holds {cell[:40]!r}, which is not a number. "
                'Write a matrix as "[1 0.1; 0 1]", or name a .csv file.'
            )
    matrix = _from_rows([[float(cell) for cell in row] for row in rows])
    return list((matrix.T if transposed else matrix).tolist())
