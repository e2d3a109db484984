"""Which keys each table knows, and what to suggest for one that it does not."""

from collections.abc import Mapping
from difflib import get_close_matches
from functools import cache
from typing import Any

from lossyloop.scenario.keys.table import TableReader, subtable_of
from lossyloop.scenario.place import Place
from lossyloop.scenario.root import RootTable


@cache
def keys_by_table() -> dict[str, list[str]]:
    """By each table's dotted name. That of the top level is empty."""
    found: dict[str, list[str]] = {}

    def visit(name: str, table: TableReader) -> None:
        fields = dict(table.known_keys())
        found[name] = list(fields)
        for key, field in fields.items():
            inner = subtable_of(field)
            if inner is not None:
                visit(f"{name}.{key}" if name else key, inner)

    visit("", RootTable)
    return found


def require_known_keys(values: Mapping[str, Any], place: Place) -> None:
    """It comes before other checks, since a misplaced key would show there as a missing one."""
    tables = keys_by_table()
    for key in values:
        if key not in tables[place.name]:
            suggestion = _suggestion(str(key), tables[place.name])
            raise place.at(str(key)).error(f"is not a known key. {suggestion}")
    for key, value in values.items():
        if place.at(key).name in tables and isinstance(value, Mapping):
            require_known_keys(value, place.at(key))


def _suggestion(key: str, known: list[str]) -> str:
    here = {name.lower(): name for name in known}
    if key.lower() in ("loss", "p", "drop") and "delivery" in here:
        return "Give delivery, the probability that a packet arrives."
    homes = [name for name, keys in keys_by_table().items() if name and key in keys]
    if homes and key.lower() not in here:
        return f"It belongs under [{homes[0]}]."
    matches = get_close_matches(key.lower(), here, 1)
    if matches:
        return f"Did you mean {here[matches[0]]}?"
    return f"Known here: {', '.join(known)}."
