"""The [controller] table as the user wrote it, with overrides and without derived defaults."""

from collections.abc import Mapping
from typing import Any

from lossyloop.scenario.keys.table import given
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.toml_text import toml_lines


def stated_controller_keys(scenario: Scenario) -> set[str]:
    return set(_stated_controller(scenario))


def controller_text(scenario: Scenario) -> str:
    """TOML that gives this controller, in the place of the [controller] of the user's file."""
    table = scenario.controller
    stored, fields = scenario.table["controller"], type(table).model_fields
    entries: dict[str, Any] = {"kind": table.kind}
    for key, value in _stated_controller(scenario).items():
        if key not in stored or key in entries:
            continue
        if not isinstance(value, str | int | float):
            entries[key] = stored[key]
        elif value != fields[key].default or key in ("Q", "R"):
            entries[key] = value
    return "\n".join(toml_lines(entries, "controller"))


def _stated_controller(scenario: Scenario) -> Mapping[str, Any]:
    tables = scenario.stated[0] if scenario.stated else scenario.table
    return given(tables.get("controller") or {})
