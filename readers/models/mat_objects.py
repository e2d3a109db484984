"""The ss, tf and zpk objects of a MATLAB file, from the properties that mat-io finds in them.

Each keeps its numbers in a second object, `Data_`. A stored property may end in an underscore.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lossyloop.readers.matrices import Array, BadMatrix, require_small, to_array
from lossyloop.readers.models.realisation import from_fractions, proper_fraction
from lossyloop.readers.models.variables import Unreadable, Variables, listing
from lossyloop.readers.text import BadFile

_NUMBERS = {"ss": ("a", "b", "c", "d", "e"), "tf": ("num", "den"), "zpk": ("z", "p", "k")}
_LABELS = [each + part for each in ("State", "Input", "Output") for part in ("Name", "Unit")]
_OTHER_DATA = ("Ts", "Delay", "Scaled", "StatePath", "Version", *_LABELS)


@dataclass(frozen=True)
class LtiObject(Unreadable):
    """No matrix itself. Without `parts` it cannot be used, and the complaint says why."""

    parts: Variables = field(default_factory=dict)  # A to E, Ts and names; a gain has no A
    is_transfer_function: bool = False
    dead_time: Array | None = None  # of each input


def objects_in(variables: Variables) -> list[str]:
    return [name for name, value in variables.items() if isinstance(value, LtiObject)]


def choose_object(
    variables: Variables, stated: Mapping[str, str], key: str, *, has_matrices: bool
) -> str | None:
    """The one that `stated` names, as sys or sys.A; or else the only one, if no matrices serve."""
    found = objects_in(variables)
    if stated:
        owners = {name if name in found else name.rpartition(".")[0] for name in stated.values()}
        found = list(owners) if len(owners) == 1 and owners <= set(found) else []
    elif has_matrices:
        return None
    if len(found) > 1:
        raise BadFile(
            f"holds several models; it holds {listing(variables)}. "
            f'Name one, such as {key} = {{ A = "{found[0]}" }}.'
        )
    for name in found:
        if not variables[name].parts:
            raise BadFile(f"has a variable {name} that {variables[name].complaint}")
        return name
    return None


def from_object(class_name: str, stored: Mapping[str, Any]) -> Unreadable:
    kind, properties = f"a MATLAB {class_name[:40]} object", _plain_names(stored)
    if class_name not in _NUMBERS and "IOSize" not in properties:
        return Unreadable(kind)  # no model of the Control System Toolbox
    try:
        parts = _parts(class_name, properties)
        dead_time = _dead_time(class_name, _plain_names(properties["Data"].properties)["Delay"])
    except (BadFile, BadMatrix) as error:
        return LtiObject(kind, str(error), may_be_model=True)
    except (AttributeError, LookupError, TypeError, ValueError):
        complaint = "is stored in a form that cannot be read. Save the matrices that ssdata gives."
        return LtiObject(kind, complaint, may_be_model=True)
    return LtiObject(
        kind,
        "is a whole model. To read it, give its name as A, and no other matrix.",
        may_be_model=True,
        parts=parts,
        is_transfer_function=class_name != "ss",
        dead_time=dead_time,
    )


def _plain_names(properties: Mapping[str, Any]) -> dict[str, Any]:
    return {name.rstrip("_"): value for name, value in properties.items()}


def _parts(class_name: str, properties: dict[str, Any]) -> Variables:
    if class_name not in _NUMBERS:
        raise BadFile(f"is of class {class_name[:40]}, not ss, tf or zpk. Save ss(sys) instead.")
    if isinstance(properties["Data"], np.ndarray):
        raise BadFile("is an array of models. Save one of them, such as sys(:, :, 1).")
    data = _plain_names(properties["Data"].properties)
    _require_nothing_left_out(class_name, properties, data)
    period = float(data["Ts"].item())
    parts: Variables = {"Ts": period, "continuous": period == 0}
    parts |= {name: _texts((properties | data).get(name)) for name in _LABELS}
    if class_name == "ss":
        matrices = {letter.upper(): data.get(letter) for letter in _NUMBERS["ss"]}
    else:
        matrices = _realised(class_name, data)
    present = {name: each for name, each in matrices.items() if each is not None}
    return parts | {name: to_array(each) for name, each in present.items() if all(each.shape)}


def _dead_time(class_name: str, delays: Any) -> Array | None:
    """Of each input. In a transfer function with one output, any delay is as one of an input."""
    has_one_output = class_name != "ss" and delays["Output"].item().size == 1
    total = np.zeros(1)
    for place in delays.dtype.names:
        delay = delays[place].item()
        if place == "Input" or (has_one_output and place in ("Output", "IO")):
            total = total + to_array(delay).ravel()
        elif np.any(delay) or (place == "Internal" and delay.size):
            raise BadFile(
                f"has a dead time, its {place}Delay, which a model here cannot hold. Make it an "
                "InputDelay, or turn it into states first, with absorbDelay(c2d(sys, Ts))."
            )
    return total if total.any() else None


def _require_nothing_left_out(
    class_name: str, properties: dict[str, Any], data: dict[str, Any]
) -> None:
    unit = "".join(_texts(properties.get("TimeUnit")))
    if unit not in ("", "seconds"):
        raise BadFile(f"has a TimeUnit of {unit[:40]}. Save chgTimeUnit(sys, 'seconds') instead.")
    for name, value in data.items():
        if name not in (*_NUMBERS[class_name], *_OTHER_DATA) and not _is_blank(value):
            raise BadFile(f"has {name}, which a model here cannot hold. Save it without.")


def _is_blank(value: Any) -> bool:
    """Whether it holds nothing but zeros, at any depth."""
    if not isinstance(value, np.ndarray):
        return False
    if value.dtype.names:
        return all(_is_blank(value[name]) for name in value.dtype.names)
    return all(map(_is_blank, value.flat)) if value.dtype.hasobject else not np.any(value)


def _realised(class_name: str, data: dict[str, Any]) -> dict[str, Any]:
    first, second = (data[name] for name in _NUMBERS[class_name][:2])
    if not (first.dtype.hasobject and second.dtype.hasobject):
        raise TypeError("MATLAB keeps a cell for each output and input")
    order = sum(each.size for each in second.flat) - (second.size if class_name == "tf" else 0)
    require_small((order,))
    fractions: list[list[Any]] = [[] for _ in first]
    for entry in np.ndindex(first.shape):
        numerator, denominator = first[entry], second[entry]
        if class_name == "zpk":
            numerator = data["k"][entry] * np.poly(numerator.ravel())
            denominator = np.poly(denominator.ravel())
        fractions[entry[0]].append(proper_fraction(numerator, denominator))
    return from_fractions(fractions)._asdict()


def _texts(value: Any) -> list[str]:
    """Of a text, a cell array of texts, or the string array that recent releases use."""
    if not isinstance(value, np.ndarray):
        return []
    if value.dtype.kind == "O":
        return ["".join(_texts(cell)) for cell in value.flat]
    return [str(line) for line in value.ravel().tolist()] if value.dtype.kind in "UT" else []
