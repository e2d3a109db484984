"""Which variables of a file are the model's A and B."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lossyloop.readers.models.variables import Unreadable, Variables, listing, matrix, shape_of
from lossyloop.readers.text import BadFile


class Pair(NamedTuple):
    A: str
    B: str

    def __str__(self) -> str:
        return f'plant.variables = {{ A = "{self.A}", B = "{self.B}" }}'


def split_name(name: str) -> tuple[str, str]:
    """Splits "sys.A" into "sys." and "A"."""
    owner, dot, field = name.rpartition(".")
    return owner + dot, field


def companion(A: str, letter: str) -> str | None:
    """The name that goes with A's: Bd_35 with Ad_35, sys.b with sys.a, plant_B with plant_A."""
    owner, field = split_name(A)
    found = re.search(r"^[Aa]|(?<![A-Z])A(?![a-z])|(?<=_)a$", field)
    if not found:
        return None
    letter = letter if found[0] == "A" else letter.lower()
    return owner + field[: found.start()] + letter + field[found.end() :]


def pairs_in(variables: Variables) -> list[Pair]:
    """The pairs of variables that look like A and B, by name and by shape."""
    pairs = []
    for A in variables:
        B = companion(A, "B")
        if B not in variables and _is_plain(A):
            owner, field = split_name(A)
            B = owner + ("b" if field == "A" else "B")
        if B in variables and _fits(variables, Pair(A, B)):
            pairs.append(Pair(A, B))
    return pairs


def has_model(variables: Variables) -> bool:
    """Whether plain matrices, as opposed to MATLAB objects, seem to give a model."""
    pairs = pairs_in(variables)
    is_usual = all(name in variables and shape_of(variables[name]) is not None for name in "AB")
    return is_usual or any(not _is_coefficients(variables, pair) for pair in pairs)


def choose_pair(variables: Variables, names: Mapping[str, str], notes: list[str]) -> Pair:
    if "A" in names or "B" in names:
        return _complete(variables, names)
    pairs = pairs_in(variables)
    usual = Pair("A", "B")
    if "A" in variables and "B" in variables and _states(variables, "A") != 1:
        others = [pair for pair in pairs if _states(variables, pair.A) > 1]
        others = [pair for pair in others if not _same(variables, pair, usual)]
        if others:
            notes.append(
                f"The model file holds several models, of which A and B are read. To say so, set "
                f"{usual}; for another, {others[0]}."
            )
        return usual
    plain = [pair for pair in pairs if _is_plain(pair.A)]
    # In a workspace, numbers called a and b are more often coefficients than a model.
    likely = [pair for pair in plain if not _is_coefficients(variables, pair)]
    candidates = likely or plain
    if not candidates:
        raise _none_found(variables, pairs)
    chosen = candidates[0]
    rivals = [pair for pair in candidates if not _same(variables, pair, chosen)]
    if _states(variables, chosen.A) == 1:
        rivals += [pair for pair in pairs if _states(variables, pair.A) > 1]
    if rivals:
        raise _refusal(variables, "holds several models", rivals[0])
    if not likely and any(map(_may_hold_more, variables.values())):
        raise _refusal(variables, f"may hold a model other than {chosen.A} and {chosen.B}", chosen)
    return chosen


def _refusal(variables: Variables, trouble: str, example: Pair | None) -> BadFile:
    text = f"{trouble}; it holds {listing(variables)}. "
    text += f"Name the model's matrices, such as {example or Pair('...', '...')}."
    for name, value in variables.items():
        if isinstance(value, Unreadable) and value.may_be_model:
            return BadFile(f"{text} {name} {value.complaint}")
    return BadFile(text)


def _complete(variables: Variables, names: Mapping[str, str]) -> Pair:
    if "A" in names:
        pair = Pair(names["A"], names.get("B") or companion(names["A"], "B") or "B")
    else:
        owner, _ = split_name(names["B"])
        lower_only = owner + "a" in variables and owner + "A" not in variables
        pair = Pair(owner + ("a" if lower_only else "A"), names["B"])
    for name in pair:
        if name not in variables:
            example = next(iter(pairs_in(variables)), None)
            raise _refusal(variables, f"has no variable {name}", example)
    return pair


def _none_found(variables: Variables, pairs: list[Pair]) -> BadFile:
    if pairs:
        missing = "B" if "A" in variables else "A"
        return _refusal(variables, f"has no variable {missing}", pairs[0])
    for A in filter(_is_plain, variables):
        B = companion(A, "B")
        if B in variables:
            matrix(variables, A)  # a faulty entry is the likeliest cause, and has its own message
            matrix(variables, B)
            return _refusal(variables, f"has {A} and {B} of shapes that make no model", None)
    if "A" not in variables:
        return _refusal(variables, "has no variable A", None)
    likely = [Pair("A", name) for name in variables if name.startswith("B")]
    return _refusal(variables, "has no variable B", next(iter(likely), None))


def _is_plain(name: str) -> bool:
    return split_name(name)[1] in ("A", "a")


def _states(variables: Variables, name: str) -> int:
    """0 for what is no square matrix."""
    shape = shape_of(variables[name])
    if shape in ((), (1,)):
        return 1
    return shape[0] if shape and shape == (shape[0], shape[0]) else 0


def _fits(variables: Variables, pair: Pair) -> bool:
    states, shape = _states(variables, pair.A), shape_of(variables[pair.B])
    if not states or shape is None:
        return False
    return shape[:1] == (states,) or (states == 1 and len(shape) < 2)


def _is_coefficients(variables: Variables, pair: Pair) -> bool:
    return _states(variables, pair.A) == 1 and split_name(pair.A)[1] == "a"


def _may_hold_more(value: object) -> bool:
    if isinstance(value, Unreadable):
        return value.may_be_model
    shape = shape_of(value) or ()
    return len(shape) == 2 and shape[0] == shape[1] > 1


def _is_empty(value: object) -> bool:
    shape = shape_of(value)
    return shape is not None and 0 in shape


def _same(variables: Variables, one: Pair, other: Pair) -> bool:
    """Whether two pairs hold equal matrices, and neither has a descriptor matrix E."""
    if one == other:
        return True
    descriptors = [variables.get(companion(pair.A, "E") or "") for pair in (one, other)]
    if not all(_is_empty(E) for E in descriptors):
        return False
    try:
        return all(
            np.array_equal(matrix(variables, mine).ravel(), matrix(variables, theirs).ravel())
            for mine, theirs in zip(one, other, strict=True)
        )
    except BadFile:
        return False
