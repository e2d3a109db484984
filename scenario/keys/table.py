"""What all tables share: how keys are declared, checked and stored."""

import json
import re
from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Annotated, Any, ClassVar, Protocol, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic.fields import FieldInfo

from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.keys.matrix import MatrixValue
from lossyloop.scenario.keys.values import Choice, JsonSchema, Rule
from lossyloop.scenario.place import Place

Keys = list[tuple[str, FieldInfo]]  # two kinds may each have a key of one name

MOST_NAMED = 32  # sensors, and as many actuators
_NAME = r"^[A-Za-z0-9_][A-Za-z0-9_-]{0,39}$"  # it goes into keys, flags, file names and C


def optional(default: object, meaning: str) -> Any:
    """Declares a key. `default` is as a user would write it, or None if absent or derived."""
    return Field(default=default, description=meaning)


def required(meaning: str, *, example: object) -> Any:
    """Declares a key that must be given. The error for leaving it out shows `example`."""
    return Field(description=meaning, examples=[example])


def derived() -> Any:
    """Declares a field that is no key: a user cannot write it, and it is not stored."""
    return Field(default=None, exclude=True)


class Table(BaseModel):
    # Unknown keys are refused beforehand, so those ignored here are of another kind or law.
    # A model is built when it first checks something, which a child process never asks of it.
    model_config = ConfigDict(frozen=True, extra="ignore", validate_default=True, defer_build=True)

    stored_first: ClassVar[tuple[str, ...]] = ()  # other keys follow as they are declared

    @classmethod
    def known_keys(cls) -> Keys:
        return [(key, field) for key, field in cls.model_fields.items() if not field.exclude]

    @classmethod
    def read(cls, values: Mapping[str, Any], place: Place) -> Self:
        """Checks each key by itself. Raises ScenarioError for the first that is wrong."""
        try:
            return cls.model_validate(values, context=place)
        except ValidationError as errors:
            first = errors.errors()[0]
        cause = first.get("ctx", {}).get("error")
        if isinstance(cause, ScenarioError):
            raise cause from None
        if not first["loc"]:
            raise place.error(f"is refused: {first['msg']}.")
        key = str(first["loc"][0])
        if first["type"] == "missing":
            examples = cls.model_fields[key].examples or [1]
            raise place.at(key).missing(json.dumps(examples[0]))
        raise place.at(key).error(f"is {repr(first['input'])[:60]}. {first['msg']}.")

    def stored(self) -> dict[str, Any]:
        """Plain values, as in a run's scenario.toml. Reading them gives this table again."""
        entries: dict[str, Any] = {}
        fields = [key for key, field in type(self).model_fields.items() if not field.exclude]
        for key in (*self.stored_first, *fields):
            value = getattr(self, key)
            if isinstance(value, Table):
                entries[key] = value.stored()
            elif isinstance(value, MatrixValue):
                entries[key] = value.array.tolist()
            elif value is not None:
                entries[key] = value
        return entries


class TableReader(Protocol):
    """A table's class, or something that picks one by `kind`."""

    def known_keys(self) -> Keys: ...

    def read(self, values: Mapping[str, Any], place: Place) -> Table: ...


class Subtable(Rule):
    """Annotates a key that holds a table."""

    def __init__(self, reader: TableReader) -> None:
        self.reader = reader

    def check(self, value: Any, place: Place) -> Table:
        if not isinstance(value, Mapping):
            raise place.error(f"must be a table. Start it with the line [{place.name}].")
        return self.reader.read(given(value), place)

    def schema(self) -> JsonSchema:
        return {"type": "object"}


class NamedTables(Rule):
    """Annotates a key that holds a table for each name. Each then has that as its `name`."""

    def __init__(self, reader: TableReader) -> None:
        self.reader = reader

    def check(self, value: Any, place: Place) -> tuple[Table, ...]:
        start = f"Start each with a line such as [{place.name}.NAME]."
        if not isinstance(value, Mapping) or not (value := given(value)):
            raise place.error(f"must hold a table for each name. {start}")
        if len(value) > MOST_NAMED:
            raise place.error(
                f"has {len(value)} tables, but the limit is {MOST_NAMED}. Let some share a link."
            )
        seen = set()
        for name, table in value.items():
            if not isinstance(table, Mapping):
                raise place.at(name).error(
                    f"is no table, but {place.name} holds only those. {start}"
                )
            if not (isinstance(name, str) and re.fullmatch(_NAME, name)):
                raise place.error(
                    f"has the name {str(name)[:50]!r}. Use up to 40 letters, digits, _ and -."
                )
            if name.lower() in seen:
                raise place.error(f"has {name!r} twice, but for its case. Rename one.")
            seen.add(name.lower())
        return tuple(
            self.reader.read({**given(table), "name": name}, place.at(name))
            for name, table in value.items()
        )

    def schema(self) -> JsonSchema:
        return {"type": "object", "propertyNames": {"pattern": _NAME}, "maxProperties": MOST_NAMED}


def given(values: Mapping[str, Any]) -> dict[str, Any]:
    """From Python, None leaves a key out."""
    return {key: value for key, value in values.items() if value is not None}


def subtable_of(field: FieldInfo) -> TableReader | None:
    """The reader of the table that a key holds, if it holds one."""
    return next((mark.reader for mark in _marks(field) if isinstance(mark, Subtable)), None)


def named_tables_of(field: FieldInfo) -> TableReader | None:
    """The same for a key that holds a table for each name."""
    return next((mark.reader for mark in _marks(field) if isinstance(mark, NamedTables)), None)


def _marks(field: FieldInfo) -> list[Any]:
    marks = list(field.metadata)
    for alternative in get_args(field.annotation):  # of a table that may be None
        marks += get_args(alternative)
    return marks


def load_kinds(registry: Mapping[str, str]) -> dict[str, Any]:
    """The class that each name of a registry stands for."""
    return {name: resolve_name(path) for name, path in registry.items()}


def keys_of_kinds(registry: Mapping[str, str], default: str | None, meaning: str) -> Keys:
    """`kind` and the keys of every kind. Any of them is accepted, so `kind` can be swept."""
    choice: Any = Annotated[str, Choice(registry)]
    keys = [("kind", FieldInfo.from_annotated_attribute(choice, optional(default, meaning)))]
    for table in load_kinds(registry).values():
        keys += [(key, field) for key, field in table.known_keys() if key != "kind"]
    return keys
