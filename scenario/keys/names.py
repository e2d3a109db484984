"""The type of a key that names the states, the inputs or the outputs."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np

from lossyloop.plant.signals import Signal
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.keys.values import JsonSchema, Rule
from lossyloop.scenario.place import Origin, Place

_LONGEST_NAME = 80


class NamesRule(Rule):
    def check(self, value: Any, place: Place) -> list[str]:
        names = [value] if isinstance(value, str) else value
        is_list = isinstance(names, list | tuple | np.ndarray) and len(names) > 0
        if not is_list or not all(isinstance(name, str) for name in names):
            raise place.wrong(value, 'a list of names in quotes, such as ["angle [rad]", "rate"].')
        seen = set()
        for label in names:
            name = Signal.parse(label).name
            if not name or len(label) > _LONGEST_NAME or not label.isprintable():
                raise place.error(
                    f"holds {label[:40]!r}. A name is one line of 1 to {_LONGEST_NAME} characters."
                )
            if name in seen:
                raise place.error(f"holds {name!r} twice. Give each its own name.")
            seen.add(name)
        return [str(label) for label in names]

    def schema(self) -> JsonSchema:
        name = {"type": "string", "minLength": 1, "maxLength": _LONGEST_NAME}
        return {"anyOf": [name, {"type": "array", "minItems": 1, "items": name}]}


def usable_names(labels: tuple[str, ...]) -> tuple[str, ...]:
    """A model's own names, or none if a scenario could not state them."""
    try:
        return tuple(NamesRule().check(labels, Place(Origin("", Path()))))
    except ScenarioError:
        return ()


def one_name_each(names: list[str] | None, place: Place, count: int, each: str) -> tuple[str, ...]:
    if names and len(names) != count:
        raise place.error(f"has {len(names)} names, but must have {count}, one for each {each}.")
    return tuple(names or ())


Names = Annotated[list[str], NamesRule()]
