"""Numbers as C99, which is also C++."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lossyloop.export.parts import NotExportable, Precision, Structs

_TYPES = {"f": "ll_real", "i": "int32_t", "u": "int32_t", "b": "bool"}
_WIDTH = 100
_INDENT = "    "
_LARGEST_FLOAT = float(np.finfo(np.float32).max)


def macro(name: str, value: bool | int | float, precision: Precision) -> str:
    """A bool is 0 or 1, so that `#if` can test it."""
    number = np.asarray(value).item()
    text = _literal(name, int(number) if isinstance(number, bool) else number, precision)
    return f"#define {name} ({text})" if text.startswith("-") else f"#define {name} {text}"


def declaration(name: str, value: NDArray[Any] | Structs) -> str:
    if isinstance(value, Structs):
        return f"const {value.type} {name}[{len(value.rows)}]"
    sizes = "".join(f"[{size}]" for size in _not_empty(value).shape)
    return f"const {_TYPES[value.dtype.kind]} {name}{sizes}"


def definition(name: str, value: NDArray[Any] | Structs, precision: Precision) -> str:
    entries = list(value.rows) if isinstance(value, Structs) else _not_empty(value).tolist()
    return f"{declaration(name, value)} = {_initialiser(name, entries, precision)};"


def _not_empty(array: NDArray[Any]) -> NDArray[Any]:
    """C has no empty arrays."""
    return array if array.size else np.zeros(np.maximum(array.shape, 1), array.dtype)


def _initialiser(name: str, value: Any, precision: Precision) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return _block([f"/* {key} */ {_initialiser(key, value[key], precision)}" for key in value])
    if not isinstance(value, list):
        return _literal(name, value, precision)
    entries = [_initialiser(name, entry, precision) for entry in value]
    if entries[0].startswith("{"):
        return _block(entries)
    lines = textwrap.wrap(", ".join(entries), _WIDTH - 4 * len(_INDENT), break_on_hyphens=False)
    return f"{{{lines[0]}}}" if len(lines) == 1 else _block(["\n".join(lines)])


def _block(entries: list[str]) -> str:
    return "{\n" + textwrap.indent(",\n".join(entries), _INDENT) + "\n}"


def _literal(name: str, value: bool | int | float, precision: Precision) -> str:
    if isinstance(value, int):
        return str(value).lower()
    if math.isnan(value):
        raise NotExportable(f"the constant {name} is not a number")
    if math.isinf(value):
        return "INFINITY" if value > 0 else "-INFINITY"
    if precision == "double":
        return repr(value)
    if abs(value) > _LARGEST_FLOAT:
        raise NotExportable(f"{name} holds {value:.3g}, which needs the precision double")
    return f"{np.float32(value)!s}f"
