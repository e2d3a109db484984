"""What a folder's resolved scenario no longer shows: the overrides, and the notes on its files."""

import json
from collections.abc import Collection, Iterable, Mapping
from pathlib import PurePath
from typing import Any, Self

import msgspec

from lossyloop.scenario.resolved import Scenario

PROVENANCE_FORMAT = 1

_LONGEST_VALUE = 80  # characters


class Provenance(msgspec.Struct, frozen=True):
    """Both are text for a reader. To repeat the work, the scenario alone is enough."""

    overrides: dict[str, str] = {}
    notes: list[str] = []

    @classmethod
    def of(cls, scenario: Scenario, notes: Iterable[str], varied: Collection[str] = ()) -> Self:
        overrides = {}
        if scenario.stated:
            tables, origin = scenario.stated
            for key in sorted(origin.overridden - set(varied)):
                overrides[key] = _value_text(_stated_value(tables, key))
        return cls(overrides, list(notes))


def _stated_value(tables: Mapping[str, Any], key: str) -> Any:
    value: Any = tables
    for part in key.split("."):
        value = value.get(part) if isinstance(value, Mapping) else None
    return value


def _value_text(value: Any) -> str:
    if value is None:
        return "(removed)"
    text = json.dumps(value, default=_plain, ensure_ascii=False, skipkeys=True)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."


def _plain(value: Any) -> Any:
    if isinstance(value, PurePath):
        return value.name
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    return getattr(value, "__name__", type(value).__name__)
