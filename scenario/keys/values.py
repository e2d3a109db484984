"""The types of plain keys. Each has one rule, which both checks a value and describes it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from difflib import get_close_matches
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import GetCoreSchemaHandler
from pydantic_core import CoreSchema, core_schema

from lossyloop.readers.matrices import LARGEST_NUMBER
from lossyloop.scenario.place import Place

JsonSchema = dict[str, Any]


class Rule(ABC):
    """Annotates a key's type, in place of pydantic's own conversions and messages."""

    @abstractmethod
    def check(self, value: Any, place: Place) -> Any:
        """The typed value of what the user wrote at `place`. Raises ScenarioError."""

    @abstractmethod
    def schema(self) -> JsonSchema:
        """Every form that a TOML file may use."""

    def __get_pydantic_core_schema__(self, _: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        key = handler.field_name or ""

        def validate(value: Any, info: core_schema.ValidationInfo) -> Any:
            assert isinstance(info.context, Place), "tables are made by Table.read"
            return self.check(value, info.context.at(key))

        return core_schema.with_info_plain_validator_function(validate)

    def __get_pydantic_json_schema__(self, *_: Any) -> JsonSchema:
        return self.schema()


class Choice(Rule):
    """One of some names, in any case, and with _ for -."""

    def __init__(self, options: Collection[str]) -> None:
        self.options = options

    def check(self, value: Any, place: Place) -> str:
        spelt = value.strip().lower().replace("_", "-") if isinstance(value, str) else ""
        if spelt in self.options:
            return spelt
        need = f"one of {', '.join(self.options)}."
        for match in get_close_matches(spelt, self.options, 1):
            need += f' Did you mean "{match}"?'
        raise place.wrong(value, need)

    def schema(self) -> JsonSchema:
        # Editors complete from the list. The pattern admits the other spellings.
        spellings = "|".join("".join(map(_any_spelling, option)) for option in self.options)
        pattern = rf"^\s*({spellings})\s*$"
        return {"anyOf": [{"enum": list(self.options)}, {"type": "string", "pattern": pattern}]}


def _any_spelling(character: str) -> str:
    if character == "-":
        return "[-_]"
    return f"[{character}{character.upper()}]" if character.isalpha() else character


class WordOr(Rule):
    """One word, or a value of another rule."""

    def __init__(self, word: str, other: Rule) -> None:
        self.word, self.other = word, other

    def check(self, value: Any, place: Place) -> Any:
        if isinstance(value, str) and value.strip().isalpha():
            return Choice([self.word]).check(value, place)
        return self.other.check(value, place)

    def schema(self) -> JsonSchema:
        return {"anyOf": [*Choice([self.word]).schema()["anyOf"], self.other.schema()]}


class Whole(Rule):
    def __init__(self, least: int, most: int) -> None:
        self.least, self.most = least, most

    def check(self, value: Any, place: Place) -> int:
        _require_real(value, place)
        if not self.least <= value <= self.most or value != math.floor(value):
            raise place.wrong(value, f"a whole number from {self.least:,} to {self.most:,}.")
        return int(value)

    def schema(self) -> JsonSchema:
        return {"type": "integer", "minimum": self.least, "maximum": self.most}


class Amount(Rule):
    """A finite number that is not negative."""

    def __init__(self, *, positive: bool = False) -> None:
        self.positive = positive

    def check(self, value: Any, place: Place) -> float:
        _require_real(value, place)
        least = 1 / LARGEST_NUMBER if self.positive else 0
        if not least <= value <= LARGEST_NUMBER:
            size = "above 0" if self.positive else "of 0 or more"
            raise place.wrong(value, f"a finite number {size}.")
        return float(value)

    def schema(self) -> JsonSchema:
        bound = "exclusiveMinimum" if self.positive else "minimum"
        return {"type": "number", bound: 0, "maximum": LARGEST_NUMBER}


class _Probability(Rule):
    def check(self, value: Any, place: Place) -> float:
        _require_real(value, place)
        if not 0 <= value <= 1:
            hint = f" For {value:g}%, write {value / 100:g}." if 1 < value <= 100 else ""
            raise place.wrong(value, f"a probability from 0 to 1.{hint}")
        return float(value)

    def schema(self) -> JsonSchema:
        return {"type": "number", "minimum": 0, "maximum": 1}


class _Flag(Rule):
    def check(self, value: Any, place: Place) -> bool:
        if not isinstance(value, bool | np.bool_):
            raise place.wrong(value, "true or false, without quotes.")
        return bool(value)

    def schema(self) -> JsonSchema:
        return {"type": "boolean"}


class _File(Rule):
    def check(self, value: Any, place: Place) -> Path:
        if not isinstance(value, str | PathLike):
            raise place.wrong(value, "the name of a file, in quotes.")
        return place.origin.folder / value

    def schema(self) -> JsonSchema:
        return {"type": "string"}


def _require_real(value: Any, place: Place) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise place.wrong(value, "a plain number such as 0.5, with no quotes or unit.")


Probability = Annotated[float, _Probability()]
NonNegative = Annotated[float, Amount()]
Positive = Annotated[float, Amount(positive=True)]
Flag = Annotated[bool, _Flag()]
File = Annotated[Path, _File()]
