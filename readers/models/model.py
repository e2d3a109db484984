"""A model from the variables of a file: its matrices, its descriptor E and its sample time."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np

from lossyloop.readers.matrices import LARGEST_NUMBER, Array, Model, describe_shape
from lossyloop.readers.models.json_variables import json_variables
from lossyloop.readers.models.labels import labels_in, without_indices
from lossyloop.readers.models.mat import mat_variables
from lossyloop.readers.models.mat_objects import LtiObject, choose_object, objects_in
from lossyloop.readers.models.model_names import (
    Pair,
    choose_pair,
    companion,
    has_model,
    pairs_in,
    split_name,
)
from lossyloop.readers.models.npz import npz_variables
from lossyloop.readers.models.octave import is_octave_text, octave_variables
from lossyloop.readers.models.realisation import StateSpace, from_transfer_function, plant_model
from lossyloop.readers.models.variables import (
    Unreadable,
    Variables,
    is_nonzero,
    matrix,
    require_variables,
    shape_of,
)
from lossyloop.readers.phrases import listed
from lossyloop.readers.text import BadFile, decode

_PERIODS = ("Ts", "dt", "tsam", "lti.tsam")  # MATLAB, Python, and Octave's control package
DEAD_TIMES = ("InputDelay", "OutputDelay", "InternalDelay")
_WORST_CONDITION = 1e12


def read_model(
    data: bytes, file_name: str, names: Mapping[str, str], *, outputs: bool = False
) -> Model:
    """`names` may map A, B, C, E and Ts. An empty name says that there is no E or Ts."""
    variables = read_variables(data, file_name)
    matrices = {part: name for part, name in names.items() if part in ("A", "B")}
    name = choose_object(variables, matrices, "plant.variables", has_matrices=has_model(variables))
    if name:
        return _from_matlab_object(variables, name, names, outputs)
    model = from_variables(variables, names, outputs=outputs)
    notes = [
        f"The model file also holds the object {name}, which is not read. To read it, set "
        f'plant.variables = {{ A = "{name}" }}.'
        for name in objects_in(variables)
        if not matrices and not np.array_equal(variables[name].parts.get("A", ()), model.A)
    ]
    return replace(model, notes=(*model.notes, *notes[:1]))


def _from_matlab_object(
    variables: Variables, name: str, names: Mapping[str, str], outputs: bool
) -> Model:
    system: LtiObject = variables[name]
    parts = system.parts
    if "A" not in parts:
        raise BadFile(f"has a variable {name} that is a static gain, but a plant needs a state.")
    if system.is_transfer_function:
        plant_model(StateSpace(*(parts[letter] for letter in "ABCD")))  # for its checks
        outputs = True
    own = {part: f"{name}.{part}" if part in parts else "" for part in ("A", "B", "E")}
    stated = {part: each for part, each in names.items() if part not in ("A", "B")}
    variables = variables | {f"{name}.{part}": value for part, value in parts.items()}
    model = from_variables(variables, own | stated, outputs=outputs)
    return replace(
        model, is_transfer_function=system.is_transfer_function, dead_time=system.dead_time
    )


def read_variables(data: bytes, file_name: str) -> Variables:
    suffix = PurePath(file_name).suffix.lower()
    if suffix == ".npz":
        return npz_variables(data)
    if suffix == ".json":
        return json_variables(decode(data))
    if _is_octave(data):
        return octave_variables(decode(data))
    if suffix == ".mat":
        return mat_variables(data)
    raise BadFile('is no .mat, .npz or .json file. For CSV, write A = "A.csv" and B = "B.csv".')


def from_system(system: Any, *, outputs: bool = False) -> Model:
    """In continuous time, dt is 0 in python-control and None in SciPy."""
    variables = {name: getattr(system, name, None) for name in ("A", "B", "C", "D", "E", "dt")}
    realised = None
    if not all(hasattr(system, name) for name in ("A", "B", "dt")):
        realised = from_transfer_function(system)
        if realised is None:
            raise BadFile(
                f"is a {type(system).__name__}, not a state-space or transfer-function object of "
                "python-control or SciPy. Convert it, or name a file in plant.file."
            )
        plant_model(realised)  # for its checks
        variables, outputs = variables | realised._asdict(), True
    if system.dt is None and type(system).__module__.startswith("scipy"):
        variables["dt"] = 0 if is_scipy_continuous(system) else True
    model = from_variables(variables, {}, outputs=outputs)
    return replace(
        model,
        is_transfer_function=realised is not None,
        continuous=False if model.dt else model.continuous,
        state_labels=without_indices(getattr(system, "state_labels", None) or ()),
        input_labels=without_indices(getattr(system, "input_labels", None) or ()),
        output_labels=without_indices(getattr(system, "output_labels", None) or ()),
    )


def is_scipy_continuous(system: Any) -> bool:
    """By its class, since a discrete one may have dt = None too."""
    from scipy.signal import dlti

    return not isinstance(system, dlti)


def from_variables(
    variables: Variables, names: Mapping[str, str], *, outputs: bool = False
) -> Model:
    require_variables(variables, map(names.get, ("C", "E", "Ts")), "plant.variables")
    notes: list[str] = []
    pair = choose_pair(variables, names, notes)
    A, B = matrix(variables, pair.A), matrix(variables, pair.B)
    states = len(np.atleast_2d(A))
    descriptor = names["E"] if "E" in names else _find_descriptor(variables, pair, states, notes)
    if descriptor:
        advice = f' If {descriptor} is something else, set E = "" in plant.variables.'
        A, B = solve_descriptor(descriptor, matrix(variables, descriptor), A, B, advice)
    owner, _ = split_name(pair.A)
    dt, continuous = sample_time(variables, owner, names.get("Ts"))
    if dt and continuous is None and _holds_sampled_copy(variables, A, dt):
        continuous = True
    for name in (owner + field for field in DEAD_TIMES):
        if is_nonzero(variables.get(name)):
            notes.append(f"The model file's {name} is left out: give it as plant.dead_time.")
    C = _output_matrix(variables, pair, names.get("C")) if outputs else None
    has_outputs = _has_outputs(variables, names.get("C") or companion(pair.A, "C"), states)
    model = Model(A, B, dt, continuous, tuple(notes), C, has_outputs=has_outputs)
    return _labelled(model, variables, pair)


def _has_outputs(variables: Variables, name: str | None, states: int) -> bool:
    """Whether that variable could be a C, and is not the identity."""
    try:
        C = np.atleast_2d(matrix(variables, name or ""))
    except (KeyError, BadFile):
        return False
    return states in C.shape and not np.array_equal(C, np.eye(states))


def _labelled(model: Model, variables: Variables, pair: Pair) -> Model:
    """Adds the file's signal names, unless they could belong to another model of this size."""
    owner, _ = split_name(pair.A)
    for other in pairs_in(variables):
        is_rival = other.A != pair.A and split_name(other.A)[0] == owner
        if is_rival and shape_of(variables[other.A]) == shape_of(variables[pair.A]):
            return model
    states = max(len(np.atleast_2d(model.A)), 1)
    outputs = 0 if model.C is None else model.C.size // states
    return replace(
        model,
        state_labels=labels_in(variables, owner, "state", states),
        input_labels=labels_in(variables, owner, "input", model.B.size // states),
        output_labels=labels_in(variables, owner, "output", outputs),
    )


def _output_matrix(variables: Variables, pair: Pair, stated_name: str | None) -> Array | None:
    """The C that goes with A by its name, such as Cd with Ad."""
    name = stated_name or companion(pair.A, "C")
    if name is None or name not in variables:
        plain = split_name(pair.A)[0] + "C"
        if plain in variables:
            raise BadFile(
                f"has a variable {plain} that may be the output matrix for {pair.A}. If it is, "
                f'set C = "{plain}" in plant.variables; if not, state sensor.C.'
            )
        return None
    feedthrough = companion(pair.A, "D")
    if feedthrough in variables and np.any(matrix(variables, feedthrough)):
        raise BadFile(
            f"has a {feedthrough} that is not zero, but a sensor measures y = C x alone. "
            "State sensor.C, for the outputs less their feedthrough."
        )
    return matrix(variables, name)


def _is_octave(data: bytes) -> bool:
    try:
        return is_octave_text(decode(data[:10_000]))
    except BadFile:
        return False


def _find_descriptor(variables: Variables, pair: Pair, states: int, notes: list[str]) -> str | None:
    owner, field = split_name(pair.A)
    own = companion(pair.A, "E")
    for name in (own, owner + "E", owner + "e"):
        if name is None or name not in variables:
            continue
        value = variables[name]
        shape = shape_of(value)
        square = shape == (states, states) or (states == 1 and shape in ((), (1,)))
        if name == own and shape is None and isinstance(value, Unreadable | list):
            _require_readable(variables, name)
        if square and (name == own or (field == "a" and states > 1)):
            if not np.array_equal(matrix(variables, name), np.eye(states)):
                notes.append(
                    f"The model file's {name} is read as the E of a descriptor model. To say so, "
                    f'set E = "{name}" in plant.variables; if it is something else, E = "".'
                )
            return name
        if square and states > 1:
            raise BadFile(
                f"has a variable {name} that may be the E of a descriptor model. If it is, "
                f'set E = "{name}" in plant.variables; if not, E = "".'
            )
        if name == own and shape and 0 not in shape and max(shape) > 1:
            notes.append(
                f"The model file's {name} is {describe_shape(shape)}, so it is not read as the E "
                'of a descriptor model. To say so, set E = "" in plant.variables.'
            )
    return None


def _require_readable(variables: Variables, name: str) -> None:
    try:
        matrix(variables, name)
    except BadFile as error:
        raise BadFile(
            f'{error} If it is not the E of a descriptor model, set E = "" in plant.variables.'
        ) from None


def solve_descriptor(
    name: str, E: Array, A: Array, B: Array, advice: str = ""
) -> tuple[Array, Array]:
    """(inv(E) A, inv(E) B), the explicit form of E x' = A x + B u. E and A are n by n."""
    E, A = np.atleast_2d(E), np.atleast_2d(A)
    states = len(A)
    columns = B.reshape(1, -1) if states == 1 and B.ndim < 2 else B
    if A.shape != (states, states) or columns.shape[:1] != (states,):
        return A, B  # to be refused for their shapes
    if E.shape != A.shape:
        raise BadFile(
            f"has a variable {name} that is {describe_shape(E.shape)}, "
            f"but the E of a descriptor model must be {describe_shape(A.shape)}, as A is."
        )
    # Rows and columns are scaled first, so that units alone do not make E look singular.
    rows = np.maximum(abs(E).max(axis=1, keepdims=True), 1e-200)
    balanced = E / rows / np.maximum(abs(E / rows).max(axis=0), 1e-200)
    sizes = np.linalg.svd(balanced, compute_uv=False)
    if sizes[-1] * _WORST_CONDITION > sizes[0]:
        solved = np.linalg.solve(E / rows, np.column_stack([A, columns]) / rows)
        if abs(solved).max() <= LARGEST_NUMBER:
            return solved[:, :states], solved[:, states:]
    raise BadFile(
        f"is a descriptor model whose {name} is singular. Eliminate its algebraic states first."
        + advice
    )


def sample_time(
    variables: Variables, owner: str, named: str | None, names_key: str = "plant.variables"
) -> tuple[float | None, bool | None]:
    """The period, and whether time is continuous. MATLAB writes 0 for that, and -1 for unstated."""
    if named == "":
        return None, None
    names = [named] if named else [owner + name for name in _PERIODS]
    values = {name: _number(variables, name) for name in names}
    stated = {name: value for name, value in values.items() if value is not None}
    if named and not stated:
        raise BadFile(f"has a variable {named} that is not one number, as a sample time must be.")
    periods = [value for value in stated.values() if value > 0]
    times = {value == 0 for value in stated.values() if value in (0, -1)}
    flag = variables.get(owner + "continuous")
    if isinstance(flag, bool) or _number(variables, owner + "continuous") in (0, 1):
        stated["continuous"] = float(bool(flag))
        times.add(bool(flag))
    if len(times) > 1 or not np.allclose(periods, periods[:1], rtol=1e-6, atol=0):
        found = listed(f"{name} = {value:g}" for name, value in stated.items())
        raise BadFile(
            f"has {found}, which disagree. Name the model's sample time in {names_key}, "
            f'such as Ts = "{next(iter(stated))}", or Ts = "" for none.'
        )
    period = periods[-1] if periods else None
    continuous = times.pop() if times else None
    return period, continuous


def _number(variables: Variables, name: str) -> float | None:
    """None if the variable is absent, or is something else of that name."""
    value = variables.get(name)
    is_flag = isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_
    if name.endswith("dt") and is_flag:
        return -1.0 if np.all(value) else 0.0  # python-control's True is an unstated period
    try:
        return float(matrix(variables, name).item())
    except (KeyError, BadFile, ValueError):
        return None


def _holds_sampled_copy(variables: Variables, A: Array, dt: float) -> bool:
    """In a workspace with A, B, Ts and Ad = expm(A Ts), A is in continuous time."""
    if A.ndim != 2 or A.shape[0] != A.shape[1]:
        return False
    others = [pair.A for pair in pairs_in(variables) if shape_of(variables[pair.A]) == A.shape]
    if len(others) < 2:
        return False
    from scipy.linalg import expm

    sampled = expm(A * dt)
    for name in others:
        try:
            other = matrix(variables, name)
        except BadFile:
            continue
        if np.allclose(other, sampled, rtol=1e-6, atol=1e-9) and not np.allclose(other, A):
            return True
    return False
