"""A controller's model from the variables of a file, or from python-control or SciPy."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lossyloop.readers.matrices import (
    Array,
    BadMatrix,
    describe_shape,
    input_matrix,
    output_matrix,
    to_array,
)
from lossyloop.readers.models.mat_objects import LtiObject, choose_object, objects_in
from lossyloop.readers.models.model import (
    DEAD_TIMES,
    is_scipy_continuous,
    sample_time,
    solve_descriptor,
)
from lossyloop.readers.models.model_names import companion, split_name
from lossyloop.readers.models.realisation import (
    StateSpace,
    from_fractions,
    from_transfer_function,
    proper_fraction,
)
from lossyloop.readers.models.variables import (
    Variables,
    is_nonzero,
    listing,
    matrix,
    require_variables,
    shape_of,
)
from lossyloop.readers.text import BadFile

_NAMES_KEY = "controller.model.variables"
_FORMS = ({"K"}, {"num", "den"}, {"A", "B", "C"}, {"A", "B", "C", "D"})


class LawModel(NamedTuple):
    """A controller as its source gives it."""

    law: StateSpace
    dt: float | None = None
    continuous: bool | None = None  # None if the source does not say
    notes: tuple[str, ...] = ()


def law_of_parts(parts: Mapping[str, Array]) -> StateSpace:
    """From K, or num and den, or A, B, C and perhaps D."""
    if set(parts) not in _FORMS:
        raise BadFile(
            f"gives {', '.join(parts) or 'no controller'}. "
            "Give either A, B, C and perhaps D, or num and den."
        )
    if "K" in parts:
        return StateSpace.gain(np.atleast_2d(parts["K"]))
    if "num" in parts:
        return from_fractions([[proper_fraction(parts["num"], parts["den"])]])
    return _state_space(parts["A"], parts["B"], parts["C"], parts.get("D"))


def law_of_variables(variables: Variables, names: Mapping[str, str]) -> LawModel:
    """`names` may say what the file calls each part, and Ts."""
    chosen = {part: name for part, name in names.items() if part != "Ts"}
    found = _controllers(variables)
    if name := choose_object(variables, chosen, _NAMES_KEY, has_matrices=bool(found)):
        return _law_of_matlab_object(variables[name])
    notes = [
        f"The controller's file also holds the object {name}, which is not read. To read it, "
        f'set {_NAMES_KEY} = {{ A = "{name}" }}.'
        for name in objects_in(variables)[:1]
        if not chosen
    ]
    if set(chosen) == {"A"}:
        chosen = _named_like(variables, chosen["A"])
    chosen = chosen or _only_controller(variables, found)
    require_variables(variables, (*chosen.values(), names.get("Ts")), _NAMES_KEY)
    law = law_of_parts({part: matrix(variables, name) for part, name in chosen.items()})
    if not len(law.A):
        return LawModel(law, notes=tuple(notes))
    owner, _ = split_name(next(iter(chosen.values())))
    _require_nothing_left_out(variables, owner, chosen.get("A"))
    return LawModel(law, *sample_time(variables, owner, names.get("Ts"), _NAMES_KEY), tuple(notes))


def _law_of_matlab_object(system: LtiObject) -> LawModel:
    parts = system.parts
    if system.dead_time is not None:
        raise BadFile("has a dead time, such as an InputDelay. Give it as controller.compute_time.")
    if "A" not in parts:
        return LawModel(StateSpace.gain(matrix(parts, "D")))
    A, B, C, D = (matrix(parts, name) for name in "ABCD")
    if "E" in parts:
        A, B = solve_descriptor("E", matrix(parts, "E"), A, B)
    return LawModel(_state_space(A, B, C, D), *sample_time(parts, "", None))


def law_of_system(system: Any) -> LawModel:
    """In continuous time, dt is 0 in python-control and None in SciPy."""
    from_scipy = type(system).__module__.startswith("scipy")
    try:
        law = _law_of_object(system)
    except BadMatrix as error:
        raise BadFile(f"has a part that {error}") from None
    if system.dt is None:
        return LawModel(law, None, is_scipy_continuous(system) if from_scipy else None)
    if system.dt is True:
        return LawModel(law, None, False)
    return LawModel(law, float(system.dt) or None, not system.dt)


def _law_of_object(system: Any) -> StateSpace:
    if all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        if not np.size(system.A):
            return StateSpace.gain(to_array(system.D))
        return law_of_parts({name: to_array(getattr(system, name)) for name in "ABCD"})
    if law := from_transfer_function(system):
        return law
    raise BadFile(
        f"is a {type(system).__name__}, not a state-space or transfer-function object of "
        "python-control or SciPy. A gain goes in controller.K."
    )


def _state_space(A: Array, B: Array, C: Array, D: Array | None) -> StateSpace:
    A = np.atleast_2d(A)
    states = len(A)
    B, C = input_matrix(B, states), output_matrix(C, states)
    shape = (len(C), B.shape[1])
    if D is None or (D.size == 1 and not D.any()):
        D = np.zeros(shape)
    if D.ndim < 2 and 1 in shape and D.size == max(shape):
        D = D.reshape(shape)
    needed = ((states, states), (states, shape[1]), (shape[0], states), shape)
    for name, part, wanted in zip("ABCD", (A, B, C, D), needed, strict=True):
        if part.shape != wanted:
            raise BadFile(
                f"has a matrix {name} that is {describe_shape(part.shape)}, but must be "
                f"{describe_shape(wanted)} to go with the others."
            )
    return StateSpace(A, B, C, D)


def _named_like(variables: Variables, A: str) -> dict[str, str]:
    """Bc, Cc and Dc go with Ac."""
    names = {"A": A} | {letter: companion(A, letter) or letter for letter in "BCD"}
    return {part: name for part, name in names.items() if part != "D" or name in variables}


def _controllers(variables: Variables) -> list[dict[str, str]]:
    found = []
    for name in variables:
        owner, field = split_name(name)
        if isinstance(variables[name], LtiObject):
            continue
        if field == "K":
            found.append({"K": name})
        elif field.startswith("num") and f"{owner}den{field[3:]}" in variables:
            found.append({"num": name, "den": f"{owner}den{field[3:]}"})
        elif all(companion(name, letter) in variables for letter in "BC"):
            found.append(_named_like(variables, name))
    return found


def _only_controller(variables: Variables, found: list[dict[str, str]]) -> dict[str, str]:
    if len(found) == 1:
        return found[0]
    trouble = "several models or gains" if found else "no K, no num and den, and no A, B and C"
    example = found[-1] if found else {"K": "..."}
    stated = ", ".join(f'{part} = "{name}"' for part, name in example.items())
    raise BadFile(
        f"has {trouble}; it holds {listing(variables)}. "
        f"Name the controller's, such as {_NAMES_KEY} = {{ {stated} }}."
    )


def _require_nothing_left_out(variables: Variables, owner: str, A: str | None) -> None:
    for name in (owner + field for field in (*DEAD_TIMES, "IODelay")):
        if is_nonzero(variables.get(name)):
            raise BadFile(f"has a dead time, {name}. Absorb it into the controller's states first.")
    E = companion(A, "E") if A else None
    if A and E in variables and shape_of(variables[E]) == shape_of(variables[A]):
        descriptor = np.atleast_2d(matrix(variables, E))
        if not np.array_equal(descriptor, np.eye(len(descriptor))):
            raise BadFile(
                f"has a variable {E} that may be the E of a descriptor model. "
                "Save the controller in explicit form, without it."
            )
