"""The names and units that a model file gives its states, inputs and outputs."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from lossyloop.readers.models.variables import Unreadable, Variables

# Ours, MATLAB's, python-control's, and those of Octave's control package.
_NAMES = {
    "state": ("states", "StateName", "state_labels", "stname"),
    "input": ("inputs", "InputName", "input_labels", "inname", "lti.inname"),
    "output": ("outputs", "OutputName", "output_labels", "outname", "lti.outname"),
}


def labels_in(variables: Variables, owner: str, each: str, count: int) -> tuple[str, ...]:
    """Labels such as "angle [rad]" for `count` states, inputs or outputs; or none."""
    lists = (_texts(variables, owner + field) for field in _NAMES[each])
    names = next((found for found in lists if len(found) == count and all(found)), None)
    labels = without_indices(names or ())
    units = _texts(variables, f"{owner}{each.capitalize()}Unit")
    if len(units) != len(labels):
        return labels
    pairs = zip(labels, units, strict=True)
    return tuple(f"{name} [{unit}]" if unit else name for name, unit in pairs)


def without_indices(names: Iterable[str]) -> tuple[str, ...]:
    """python-control's q[1] would be read as a unit, and its default names say nothing."""
    labels = list(names)
    if all(re.fullmatch(r"(sys\[\d+\]\S*_)?[xuy]\[\d+\]", label) for label in labels):
        return ()
    return tuple(re.sub(r"(?<=\S)\[(\d+)\]$", r"_\1", label) for label in labels)


def _texts(variables: Variables, name: str) -> list[str]:
    """Of a list of texts, or of a cell array, whose entries are variables of their own."""
    if name in variables:
        return _lines(variables[name])
    texts: list[str] = []
    while (entry := f"{name}{{{len(texts) + 1}}}") in variables:
        texts.append(" ".join(_lines(variables[entry])))
    return texts


def _lines(value: Any) -> list[str]:
    if isinstance(value, Unreadable):
        value = list(value.texts)
    elif isinstance(value, np.ndarray) and value.dtype.kind == "U":
        value = value.ravel().tolist()
    elif isinstance(value, str):
        value = [value]
    is_texts = isinstance(value, list) and all(isinstance(entry, str) for entry in value)
    return [entry.strip() for entry in value] if is_texts else []
