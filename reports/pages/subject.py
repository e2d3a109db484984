"""What a page is about: the scenario, its controller, its links and the overrides."""

import tomllib
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

from lossyloop.launch.record.folders import SCENARIO_FILE, read_provenance
from lossyloop.launch.record.provenance import Provenance
from lossyloop.readers.phrases import counted, listed
from lossyloop.readers.text import BadFile, read_text
from lossyloop.reports.wording import Facts, short_time
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.sweeps.results import SweepResult

Table = Mapping[str, Any]

_MOST_NAMED = 4  # of links that are all alike
_IN_SECONDS = ("delay", "jitter", "delays_period")
_RECORDS = {"pattern": "packet", "delays": "packet", "histogram": "bin"}
_UNREMARKABLE = {"kind": "bernoulli", "ack_delivery": 1}
_UNREMARKABLE |= dict.fromkeys(("delay", "jitter", "duplicate", "reorder"), 0)


class Subject(NamedTuple):
    facts: Facts
    notes: list[str]  # the warnings that the scenario gave as it was read

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        provenance = Provenance.of(scenario, scenario.lasting_notes)
        return cls._described(scenario.name, scenario.table, provenance, ())

    @classmethod
    def stored(
        cls,
        name: str,
        folder: Path | None,
        file: str = SCENARIO_FILE,
        varied: Collection[str] = (),
    ) -> Self:
        """Without the folder, or its scenario, the results still have their page."""
        if folder is not None:
            provenance = read_provenance(folder)
            with suppress(BadFile, ValueError, TypeError, AttributeError):
                tables = tomllib.loads(read_text(folder / file))
                return cls._described(name, tables, provenance, varied)
        return cls([("Scenario", name), ("Links", f"not known: {file} cannot be read")], [])

    @classmethod
    def of_sweep(cls, sweep: SweepResult) -> Self:
        return cls.stored(sweep.scenario, sweep.folder, "scenarios/cell-0.toml", sweep.vary)

    @classmethod
    def _described(
        cls, name: str, tables: Table, provenance: Provenance, varied: Collection[str]
    ) -> Self:
        facts = [("Scenario", f"{name}{_loop_text(tables, varied)}"), *_link_facts(tables, varied)]
        if provenance.overrides:
            overrides = (f"{key} = {value}" for key, value in provenance.overrides.items())
            facts.append(("Overrides", ", ".join(overrides)))
        if varied:
            facts.append(("Varied", ", ".join(varied)))
        return cls(facts, provenance.notes)


def _loop_text(tables: Table, varied: Collection[str]) -> str:
    kind, dt = tables.get("controller", {}).get("kind"), tables.get("plant", {}).get("dt")
    text = f", under {kind}" if kind and not _is_varied("controller.kind", varied) else ""
    return f"{text}, sampled every {short_time(dt)}" if dt and "plant.dt" not in varied else text


def _link_facts(tables: Table, varied: Collection[str]) -> Iterator[tuple[str, str]]:
    """Named links that are alike share a line."""
    if "actuators" not in tables:
        yield "Command link", _link_text(tables.get("channel", {}), ["channel"], varied)
    if "channel" in tables.get("sensor", {}):
        yield "Sensor link", _link_text(tables["sensor"]["channel"], ["sensor.channel"], varied)
    for group, label, shared in (
        ("actuators", "Command link", ["channel"]),
        ("sensors", "Sensor link", []),
    ):
        alike = defaultdict(list)
        for name, table in tables.get(group, {}).items():
            places = [f"{group}.{name}.channel", *shared]
            alike[_link_text(table.get("channel", {}), places, varied)].append(name)
        for text, names in alike.items():
            is_all = len(alike) == 1 and len(names) > _MOST_NAMED
            yield label, f"{f'each of {len(names)}' if is_all else listed(names)}: {text}"
    if "medium" in tables:
        yield "Shared medium", _link_text(tables["medium"], ["medium"], varied)
    if assumed := tables.get("controller", {}).get("assumes"):
        yield "Designed for", _link_text(assumed, ["controller.assumes"], varied)


def _link_text(table: Table, places: list[str], varied: Collection[str]) -> str:
    """By the scenario's own keys. `places` are the tables whose keys may have set them."""
    if any(_is_varied(place, varied) for place in places):
        return "varied"
    tables_and_keys = (key.rpartition(".") for key in varied)
    changing = [key for place, _, key in tables_and_keys if place in places]
    parts = [
        f"{key} {_value_text(key, value)}"
        for key, value in table.items()
        if key not in changing and value != _UNREMARKABLE.get(key)
        if not (key == "pattern" and "file" in changing)
    ]
    return ", ".join([*parts, *(f"{key} varied" for key in changing)]) or "perfect"


def _is_varied(key: str, varied: Collection[str]) -> bool:
    """By itself, or with a whole table that holds it."""
    return any(f"{key}.".startswith(f"{each}.") for each in varied)


def _value_text(key: str, value: Any) -> str:
    if key in _RECORDS:
        return f"of {counted(len(value), _RECORDS[key])}"
    if key in _IN_SECONDS:
        return short_time(value)
    return f"{value:.6g}" if isinstance(value, float) else str(value)
