"""Plain values as the lines of a TOML file."""

import json
from collections.abc import Iterator, Mapping
from typing import Any


def toml_lines(table: Mapping[str, Any], name: str = "") -> Iterator[str]:
    """JSON and TOML spell these values alike; TOML writers put each number on its own line."""
    if name:
        yield f"[{name}]"
    for key, value in table.items():
        if isinstance(value, list) and isinstance(value[0], list):
            yield from (f"{key} = [", *(f"    {json.dumps(row)}," for row in value), "]")
        elif not isinstance(value, dict):
            yield f"{key} = {json.dumps(value)}"
    for key, value in table.items():
        if isinstance(value, dict):
            yield from ("", *toml_lines(value, f"{name}.{key}".lstrip(".")))
