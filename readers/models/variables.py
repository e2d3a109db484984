"""What a model file holds, whatever its format: values by dotted name, such as `sys.A`."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from lossyloop.readers.matrices import Array, BadMatrix, describe_shape, to_array
from lossyloop.readers.text import BadFile

Variables = dict[str, Any]

_MOST_LISTED = 60


@dataclass(frozen=True)
class Unreadable:
    """A variable that is not a matrix. It causes an error only if the model needs it."""

    kind: str
    complaint: str = "is no matrix of real numbers. Save it as one."
    may_be_model: bool = False
    texts: tuple[str, ...] = ()  # what it holds, if that is text


def matrix(variables: Variables, name: str) -> Array:
    value = variables[name]
    if isinstance(value, Unreadable):
        raise BadFile(f"has a variable {name} that {value.complaint}")
    try:
        return to_array(value)
    except BadMatrix as error:
        raise BadFile(f"has a variable {name} that {error}") from None


def require_variables(variables: Variables, names: Iterable[str | None], key: str) -> None:
    """`key` is the scenario key that gives the `names`."""
    for name in filter(None, names):
        if name not in variables:
            raise BadFile(f"has no variable {name}; it holds {listing(variables)}. Mend {key}.")


def is_nonzero(value: object) -> bool:
    return isinstance(value, np.ndarray | float | int) and bool(np.any(value))


def shape_of(value: Any) -> tuple[int, ...] | None:
    """None for what holds no numbers."""
    if value is None or (isinstance(value, list) and not value):
        return (0, 0)
    if hasattr(value, "shape"):
        return tuple(value.shape) if value.dtype.kind in "iufbc" else None
    try:
        return to_array(value).shape
    except BadMatrix:
        return None


def listing(variables: Variables) -> str:
    # Matrices come first, since they are what a long list must not leave out.
    names = sorted(variables, key=lambda name: not _has_several_entries(variables[name]))
    listed = [f"{name[:60]!r} ({_describe(variables[name])})" for name in names[:_MOST_LISTED]]
    if len(names) > _MOST_LISTED:
        listed.append(f"and {len(names) - _MOST_LISTED:,} more")
    return ", ".join(listed) or "nothing"


def _has_several_entries(value: Any) -> bool:
    shape = shape_of(value)
    return shape is not None and math.prod(shape) > 1


def _describe(value: Any) -> str:
    if isinstance(value, Unreadable):
        return value.kind
    shape = shape_of(value)
    return "no matrix" if shape is None else describe_shape(shape)


@contextmanager
def damage(command: str) -> Iterator[None]:
    """The libraries' readers raise all sorts of things on a damaged file."""
    try:
        yield
    except BadFile:
        raise
    except Exception:
        raise BadFile(f"is damaged or of another format. Save it with {command}.") from None
