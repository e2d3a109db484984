"""The text of `--set` and `--vary`, as keys and values."""

import re
import tomllib
from collections.abc import Iterable
from typing import Any

import click


def parse_value(text: str) -> Any:
    """A value from the command line: TOML where it is valid, and otherwise plain text."""
    if text.strip().lower() in ("true", "false"):
        text = text.lower()
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        is_bare_decimal = re.fullmatch(r"\s*[+-]?(\.\d+|\d+\.)\s*", text, re.A)
        return float(text) if is_bare_decimal else text.strip()


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    pairs = [_split_assignment(text, "--set", "channel.delivery=0.2") for text in assignments]
    return {key: parse_value(value) for key, value in pairs}


def parse_grid(assignments: Iterable[str]) -> dict[str, list[Any]]:
    grid = {}
    for text in assignments:
        key, values = _split_assignment(text, "--vary", "channel.delivery=0.2,0.8")
        if key in grid:
            raise click.UsageError("--vary names a key twice. List all its values in one --vary.")
        grid[key] = [parse_value(part) for part in _split_at_commas(values) if part.strip()]
    return grid


def _split_assignment(text: str, option: str, example: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip() or not value.strip():
        raise click.UsageError(
            f"{option} {text!r} is not KEY=VALUE. Write it like {option} {example}."
        )
    return key.strip(), value


def _split_at_commas(text: str) -> list[str]:
    """At those that are outside brackets and quotes."""
    parts = [""]
    depth = 0
    open_quote = None
    for character in text:
        if open_quote:
            if character == open_quote:
                open_quote = None
        elif character == "," and depth == 0:
            parts.append("")
            continue
        elif character in "'\"" and not parts[-1].strip():
            open_quote = character
        elif character in "[{":
            depth += 1
        elif character in "]}":
            depth -= 1
        parts[-1] += character
    return parts
