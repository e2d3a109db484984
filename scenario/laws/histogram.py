"""Independent delays from rows of (seconds, weight), in a file or inline."""

import sys
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lossyloop.scenario.keys.matrix import MatrixValue
from lossyloop.scenario.keys.values import JsonSchema, Rule
from lossyloop.scenario.place import Place


class HistogramRule(Rule):
    def check(self, value: Any, place: Place) -> MatrixValue | Path:
        if isinstance(value, str | PathLike):
            return place.origin.folder / value
        rows = value.tolist() if isinstance(value, np.ndarray) else value
        if not isinstance(rows, list | tuple) or not rows:
            raise place.wrong(value, "a file's name, or rows such as [[0.002, 90], [0.005, 10]].")
        for number, row in enumerate(rows, 1):
            if not (isinstance(row, list | tuple) and len(row) == 2 and all(map(_is_amount, row))):
                raise place.error(
                    f"has {repr(row)[:40]} as row {number}. Write [seconds, weight], each finite "
                    "and 0 or more. Lost packets go in delivery."
                )
        if not any(weight for _, weight in rows):
            raise place.error("has only weights of 0. Give some delay a weight.")
        return MatrixValue(np.array(rows, float))

    def schema(self) -> JsonSchema:
        amount = {"type": "number", "minimum": 0}
        row = {"type": "array", "minItems": 2, "maxItems": 2, "items": amount}
        return {"anyOf": [{"type": "array", "minItems": 1, "items": row}, {"type": "string"}]}


def _is_amount(entry: Any) -> bool:
    is_number = isinstance(entry, Real) and not isinstance(entry, bool)
    return is_number and bool(0 <= entry <= sys.float_info.max)


def read_rows(
    path: Path, place: Place, *, column: str | None, unit: str | None, one_way: bool | None
) -> MatrixValue:
    """Of the file that the link at `place` names. Notes how it was read."""
    from lossyloop.readers.logs.histogram import read_histogram  # slow to import

    with place.at("histogram").reading(path):
        found = read_histogram(path, column, unit, one_way)
    place.notes.append(f"{path.name}: {found.reading}")
    return MatrixValue(np.column_stack([found.seconds, found.weights]))
