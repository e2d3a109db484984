"""Each [actuators.NAME] takes the keys that it leaves out from [actuator] and [channel]."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from lossyloop.scenario.keys.table import given, load_kinds
from lossyloop.scenario.laws.registry import LAWS
from lossyloop.scenario.place import Place

_OF_A_LOG = ("delays", "histogram", "delays_period", "delays_unit", "delays_one_way", "column")
# A link's own key keeps it from inheriting those that would contradict it.
_RIVALS = {
    "delay": _OF_A_LOG,
    "jitter": _OF_A_LOG,
    "delays": ("delay", "jitter", *_OF_A_LOG),
    "histogram": ("delay", "jitter", *_OF_A_LOG),
    "file": ("pattern", "column"),
    "pattern": ("file",),
}


def with_inherited_keys(values: dict[str, Any], place: Place) -> tuple[dict[str, Any], Place]:
    """The tables with each actuator complete in itself, and a place that knows each key's home."""
    actuators = values.get("actuators")
    defaults = {name: values.get(name, {}) for name in ("actuator", "channel")}
    if not isinstance(actuators, Mapping) or not all(
        isinstance(table, Mapping) for table in defaults.values()
    ):
        return values, place
    homes: dict[str, str] = {}
    filled = {
        name: _filled(table, f"actuators.{name}", defaults, homes)
        for name, table in given(actuators).items()
    }
    _require_effect(place, set(homes.values()))
    place = replace(place, origin=replace(place.origin, homes=homes))
    return values | {"actuators": filled, "actuator": {}, "channel": None}, place


def inherits(stated: Mapping[str, Any], actuator: str, key: str) -> bool:
    """Whether that actuator's link would take this key from [channel]."""
    own = stated["actuators"][actuator].get("channel") or {}
    return key not in _displaced(given(own))


def _filled(table: Any, key: str, defaults: Mapping[str, Any], homes: dict[str, str]) -> Any:
    if not isinstance(table, Mapping):
        return table
    table, link = given(table), given(defaults["channel"])
    homes |= {f"{key}.{k}": f"actuator.{k}" for k in given(defaults["actuator"]) if k not in table}
    own = table.get("channel")
    if own is None and link:
        homes[f"{key}.channel"] = "channel"
        table["channel"] = link
    elif isinstance(own, Mapping):
        inherited = set(link) - _displaced(given(own))
        homes |= {f"{key}.channel.{k}": f"channel.{k}" for k in inherited}
        table["channel"] = {k: link[k] for k in link if k in inherited} | given(own)
    return given(defaults["actuator"]) | table


def _displaced(own: Mapping[str, Any]) -> set[str]:
    """With the keys of one loss law, a link inherits none of another."""
    displaced = {*own, *(rival for key in own for rival in _RIVALS.get(key, ()))}
    keys_of_laws = [set(law.telling_keys()) for law in load_kinds(LAWS).values()]
    if any(keys & set(own) for keys in keys_of_laws):
        displaced.update(["kind"], *(keys for keys in keys_of_laws if not keys & set(own)))
    return displaced


def _require_effect(place: Place, inherited: set[str]) -> None:
    """An override that would change nothing is a mistake."""
    tables = {key.partition(".")[0] for key in inherited}
    for key in sorted(place.origin.overridden):
        table, _, own = key.partition(".")
        is_used = key in inherited or table in inherited or key in tables
        if table in ("channel", "actuator") and not is_used:
            example = "actuators.NAME." + (key if table == "channel" else own)
            raise place.at(key).error(
                f"has no effect, since every actuator states its own. Set {example.rstrip('.')}."
            )
