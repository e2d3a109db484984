"""The variables of a JSON file."""

import json
from collections.abc import Iterator
from typing import Any

from lossyloop.readers.models.variables import Unreadable, Variables
from lossyloop.readers.text import BadFile

_TWICE = Unreadable("given twice", "is given twice, with different values. Keep one of them.")


def json_variables(text: str) -> Variables:
    try:
        top = json.loads(text, object_pairs_hook=_mark_repeats)
        if not isinstance(top, dict):
            raise BadFile('must hold one object, such as {"A": [[1]], "B": [[1]]}.')
        return dict(pair for name, value in top.items() for pair in _flatten(name, value))
    except (ValueError, RecursionError) as error:
        raise BadFile(f"is not valid JSON: {error}. Mend it there.") from None


def _mark_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for name, value in pairs:
        name = name.strip()
        members[name] = _TWICE if name in members and members[name] != value else value
    return members


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict) and value:
        for field, inner in value.items():
            yield from _flatten(f"{name}.{field}", inner)
    elif isinstance(value, list) and value and all(isinstance(entry, dict) for entry in value):
        for number, entry in enumerate(value, 1):
            yield from _flatten(f"{name}({number})", entry)
    else:
        yield name, value
