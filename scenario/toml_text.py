"""Plain values as the lines of a TOML file."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any


def toml_lines(table: Mapping[str, Any], name: str = "") -> Iterator[str]:
    """TOML writers would put each number of a matrix on its own line."""
    if name:
        yield f"[{name}]"
    for key, value in table.items():
        if isinstance(value, list) and isinstance(value[0], list):
            yield from (f"{key} = [", *(f"    {_toml_value(row)}," for row in value), "]")
        elif not isinstance(value, dict) and not _lists_tables(value):
            yield f"{_toml_key(key)} = {_toml_value(value)}"
    for key, value in table.items():
        inner = f"{name}.{key}".lstrip(".")
        if isinstance(value, dict):
            yield from ("", *toml_lines(value, inner))
        elif _lists_tables(value):
            for entry in value:
                heading, *lines = toml_lines(entry, inner)
                yield from ("", f"[{heading}]", *lines)


def _lists_tables(value: Any) -> bool:
    return isinstance(value, list) and isinstance(value[0], dict)


def _toml_key(key: str) -> str:
    return key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _toml_value(key)


def _toml_value(value: Any) -> str:
    """As in JSON, but for the numbers that it lacks, and the escapes that TOML reads otherwise."""
    if isinstance(value, list):
        return f"[{', '.join(map(_toml_value, value))}]"
    if isinstance(value, float):
        return repr(float(value))
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
