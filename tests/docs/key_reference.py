"""Writes docs/reference/keys.md from the schema, below its marker. Run it after changing a key."""

import json
from pathlib import Path

from lossyloop.scenario import schema

PAGE = Path(__file__).parents[2] / "docs/reference/keys.md"
MARKER = "<!-- Generated from the schema by: python tests/docs/key_reference.py -->\n"


def tables(entry, name=""):
    """Each table's dotted name and schema, a table before those inside it."""
    named = entry.get("additionalProperties")
    if isinstance(named, dict) and "properties" in named:
        yield from tables(entry | named, f"{name}.NAME")
    elif "properties" in entry:
        yield name, entry
        for key, inner in entry["properties"].items():
            yield from tables(inner, f"{name}.{key}".lstrip("."))


def plain_keys(table):
    return {key: entry for key, entry in table["properties"].items() if not any(tables(entry))}


def code(names, conjunction="and"):
    *first, last = (f"`{name}`" for name in names)
    return f"{', '.join(first)} {conjunction} {last}" if first else last


def line(key, entry, is_required):
    """Adds the choices that the description does not name."""
    default = json.dumps(entry["default"]) if "default" in entry else None
    note = " (required)" if is_required else f" (`{default}`)" if default else ""
    text = entry["description"]
    choices = [name for form in entry.get("anyOf", [entry]) for name in form.get("enum", [])]
    quoted = [json.dumps(name) for name in choices if isinstance(name, str)]
    others = [name for name in quoted if name != default and name not in text]
    if others:
        text += f" It may {'also ' if default else ''}be {code(others, 'or')}."
    return f"- `{key}`{note}: {text}"


def section(name, table, earlier):
    """Refers to the earlier table with which it shares most keys, and lists the rest."""
    keys = plain_keys(table)
    shared = {
        other: [key for key, entry in keys.items() if theirs.get(key) == entry]
        for other, theirs in earlier.items()
    }
    nearest = max(shared, key=lambda other: len(shared[other]), default=None)
    same = shared[nearest] if nearest and len(shared[nearest]) > 2 else []
    about = table["description"]
    if same:
        lacking = [key for key in earlier[nearest] if key not in keys]
        if len(lacking) < len(same):
            about += f" It has the keys of `[{nearest}]`"
            about += f", except {code(lacking)}." if lacking else "."
        else:
            about += f" As in `[{nearest}]`: {code(same)}."
    required = table.get("required", [])
    lines = [line(key, entry, key in required) for key, entry in keys.items() if key not in same]
    return "\n\n".join(filter(None, [f"## `[{name}]`", about, "\n".join(lines)]))


def page():
    earlier, sections = {}, []
    for name, table in tables(schema()):
        if name:  # the introduction has the top level's one key
            sections.append(section(name, table, earlier))
        earlier[name] = plain_keys(table)
    introduction = PAGE.read_text().split(MARKER)[0]
    return introduction + MARKER + "\n" + "\n\n".join(sections) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
