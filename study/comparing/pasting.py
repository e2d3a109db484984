"""A candidate as the tables of a scenario file."""

from typing import Any

from lossyloop.scenario.keys.table import given
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.stated import controller_text
from lossyloop.scenario.toml_text import toml_lines
from lossyloop.study.comparing.trials import Candidate


def tables_to_paste(candidate: Candidate) -> str:
    """Each table that its settings change, whole, to stand in the place of the user's."""
    scenario = candidate.scenario
    changed = {key.partition(".")[0] for key in candidate.settings} - {"controller"}
    others = ("\n".join(toml_lines(_entries(scenario, name), name)) for name in sorted(changed))
    return "\n\n".join([controller_text(scenario), *others])


def _entries(scenario: Scenario, name: str) -> dict[str, Any]:
    """As the user wrote them, unless one is an object that TOML cannot hold."""
    stated = dict(given(scenario.stated[0][name])) if scenario.stated else {}
    return stated if stated and all(map(_is_plain, stated.values())) else scenario.table[name]


def _is_plain(value: object) -> bool:
    if isinstance(value, list):
        return all(map(_is_plain, value))
    return isinstance(value, str | int | float)
