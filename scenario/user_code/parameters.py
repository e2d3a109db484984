"""The named numbers that a function or an FMU is given, and ranges of them."""

from collections.abc import Collection, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from lossyloop.readers.matrices import LARGEST_NUMBER
from lossyloop.scenario.keys.table import given
from lossyloop.scenario.keys.values import JsonSchema, Rule
from lossyloop.scenario.place import Place


class Parameters(Rule):
    def check(self, value: Any, place: Place) -> dict[str, Any]:
        if not isinstance(value, Mapping):
            raise place.error(f"must be a table. Start it with the line [{place.name}].")
        return {name: self.entry(entry, place.at(name)) for name, entry in _flattened(value)}

    def entry(self, value: Any, place: Place) -> Any:
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not is_number or not abs(value) <= LARGEST_NUMBER:
            raise place.wrong(value, "a finite number such as 0.5, with no quotes or unit.")
        return value if type(value) is int and abs(value) < 2**63 else float(value)

    def schema(self) -> JsonSchema:
        return {"type": "object", "additionalProperties": {"type": ["number", "object"]}}


class Ranges(Parameters):
    def entry(self, value: Any, place: Place) -> list[float]:
        ends = value.tolist() if isinstance(value, np.ndarray) else value
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise place.wrong(value, "a range, such as [0.15, 0.3].")
        least, most = (Parameters().entry(end, place) for end in ends)
        if not least < most:
            raise place.error(
                f"is [{least:g}, {most:g}], an empty range. Give the least value first. "
                "One that is known goes in truth.parameters."
            )
        return [least, most]

    def schema(self) -> JsonSchema:
        ends = {"items": {"type": "number"}, "minItems": 2, "maxItems": 2}
        return {"type": "object", "additionalProperties": {"type": ["array", "object"], **ends}}


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads an FMU's name such as body.mass as a table within a table."""
    for name, value in given(table).items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def require_known(names: Collection[str], known: list[str], owner: str, place: Place) -> None:
    for name in names:
        if name not in known:
            listed = ", ".join(known[:30]) or "none"
            raise place.at(name).error(f"is no parameter of {owner}, which has {listed}.")
