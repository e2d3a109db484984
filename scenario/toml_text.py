"""Plain values as the lines of a TOML file."""

import json
from collections.abc import Iterator, Mapping
from typing import Any


def toml_lines(table: Mapping[str, Any], name: str = "") -> Iterator[str]:
    """TOML writers would put each number of a matrix on its own line."""
    if name:
        yield f"[{name}]"
    for key, value in table.items():
        if isinstance(value, list) and isinstance(value[0], list):
            yield from (f"{key} = [", *(f"    {_toml_value(row)}," for row in value), "]")
        elif not isinstance(value, dict):
            yield f"{key} = {_toml_value(value)}"
    for key, value in table.items():
        if isinstance(value, dict):
            yield from ("", *toml_lines(value, f"{name}.{key}".lstrip(".")))


def _toml_value(value: Any) -> str:
    """As in JSON, but for the numbers that it lacks, and the escapes that TOML reads otherwise."""
    if isinstance(value, list):
        return f"[{', '.join(map(_toml_value, value))}]"
    if isinstance(value, float):
        return repr(float(value))
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
