"""From a scenario file or a Python mapping, and overrides, to a resolved scenario."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lossyloop.readers.matrices import MOST_STATES
from lossyloop.readers.text import BadFile, read_text
from lossyloop.scenario.actuators.inheriting import with_inherited_keys
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.examples import EXAMPLES, example_text
from lossyloop.scenario.keys.matrix import names_table
from lossyloop.scenario.keys.table import given
from lossyloop.scenario.place import Origin, Place
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.resolving import resolve
from lossyloop.scenario.root import SCENARIO_FORMAT, RootTable, require_known_keys
from lossyloop.scenario.tables.truth import adds_states, says_discrete
from lossyloop.scenario.uncertainty.cases import deviated

Source = Scenario | Mapping[str, Any] | str | PathLike[str] | None

# Overriding a key removes the keys that would contradict it.
_DISPLACES = {
    "file": ("A", "B", "model", "num", "den", "hidden_states", "pattern"),
    "model": ("A", "B", "file", "num", "den", "hidden_states", "variables"),
    "pattern": ("file",),
}
# The same for keys of one table alone.
_MATRICES = ("A", "B", "file", "model", "num", "den")
_FMU = ("fmu", "states", "inputs", "substeps")
_DISPLACES_IN_TABLE = {
    "noise.intensity": ("covariance",),
    "noise.covariance": ("intensity",),
    "truth.code": (*_MATRICES, "variables", *_FMU, "sha256"),
    "truth.fmu": (*_MATRICES, "variables", "code", "sha256"),
    **{f"truth.{key}": ("code", *_FMU, "sha256", "parameters") for key in _MATRICES},
    **{
        f"{table}.{key}": ("A", "B", "file", "model", "variables", "hidden_states", "code", "fmu")
        for table in ("plant", "truth")
        for key in ("num", "den")
    },
    "controller.code": ("sha256",),
}


def load_scenario(source: Source = None, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read and check a scenario: a TOML file, a mapping of its tables, or the built-in one.

    `overrides` maps dotted keys, such as "channel.delivery", to values. Raises ScenarioError.
    """
    if not isinstance(overrides or {}, Mapping):
        raise ScenarioError('overrides must be a mapping, such as {"channel.delivery": 0.3}.')
    return load_variants(source, [overrides or {}])[0]


def load_stored(path: Path) -> Scenario:
    """The scenario in a folder of results, which may be a stranger's. No code of it is run."""
    stated, origin = _stated(path)
    if "truth" in stated and not _states_a_model(stated):
        raise ScenarioError(f"{path} is not as a run wrote it: plant.A is missing. Restore it.")
    return _read(stated, origin)


def load_for_role(role: str, source: Source, overrides: Mapping[str, Any]) -> Scenario:
    """Only the plant's node reads other plants, unless the model or its size follows from them."""
    stated = _stated(source)[0]
    if role != "plant" and _needs_no_other_plant(stated.get("uncertainty")):
        overrides = {**overrides, "uncertainty.models": None, "uncertainty.parameters": None}
    if role == "plant" or not _states_a_model(stated) or adds_states(stated.get("truth")):
        return load_scenario(source, overrides)
    scenario = load_scenario(source, {**overrides, "truth": None})
    is_unsure = scenario.is_exact and scenario.timing_is_default
    if is_unsure and _truth_rounds(source, overrides, stated.get("truth")):
        return load_scenario(scenario, {"actuator.timing": "ideal"})  # as on the plant's node
    return scenario


def _truth_rounds(source: Source, overrides: Mapping[str, Any], truth: Any) -> bool:
    """Only an FMU's own file tells whether its steps are fixed, and this host may lack it."""
    if isinstance(truth, Mapping) and "fmu" in truth:
        with suppress(ScenarioError):
            return not load_scenario(source, overrides).is_exact
    return says_discrete(truth)


def _needs_no_other_plant(uncertainty: object) -> bool:
    """Whether there is an [uncertainty], whose models add no states to the controller's."""
    if not isinstance(uncertainty, Mapping):
        return False
    models = uncertainty.get("models")
    return not (isinstance(models, list) and any(map(adds_states, models)))


def _states_a_model(stated: Mapping[str, Any]) -> bool:
    plant = stated.get("plant")
    return isinstance(plant, Mapping) and any(key in plant for key in _MATRICES)


def load_variants(
    source: Source, variants: Iterable[Mapping[str, Any]], *, prefers_exact: bool = False
) -> list[Scenario]:
    """One scenario for each set of overrides, from one reading of the source.

    All have one default timing, or their costs could not be compared. It is "exact" if one of them
    needs that, or if the caller `prefers_exact` because later variants will.
    """
    stated, origin = _stated(source)
    origin = replace(origin, prefers_exact=origin.prefers_exact or prefers_exact)
    scenarios = []
    for overrides in variants:
        if isinstance(source, Scenario) and not overrides and not prefers_exact:
            scenarios.append(source)  # its files may have changed since
            continue
        table = stated
        for key, value in overrides.items():
            table = _override(table, key.split("."), value, _DISPLACES_IN_TABLE.get(key, ()))
        overridden = replace(origin, overridden=origin.overridden | set(overrides))
        scenarios.append(_same_case(_read(table, overridden), source))
    if any(each.is_exact and each.timing_is_default for each in scenarios):
        return [_preferring_exact(each) for each in scenarios]
    return scenarios


def _preferring_exact(scenario: Scenario) -> Scenario:
    if scenario.is_exact or not scenario.timing_is_default or scenario.stated is None:
        return scenario
    stated, origin = scenario.stated
    return _same_case(_read(stated, replace(origin, prefers_exact=True)), scenario)


def _same_case(scenario: Scenario, source: Source) -> Scenario:
    """What is stated is the loop as modelled, so a case that is read again must deviate again."""
    if isinstance(source, Scenario) and source.deviation and source.stated:
        return deviated(scenario, source.deviation)
    return scenario


def _stated(source: Source) -> tuple[Mapping[str, Any], Origin]:
    if isinstance(source, Scenario):
        return source.stated or (source.table, Origin(source.name, Path()))
    if isinstance(source, Mapping):
        return source, Origin("scenario", Path.cwd())
    if source is None:
        return tomllib.loads(example_text("paper")), Origin("built-in scenario", Path.cwd())
    if not isinstance(source, str | PathLike):
        raise ScenarioError(
            f"A {type(source).__name__} is no scenario. Give a path, or a mapping of tables; "
            'a state-space object goes in {"plant": {"model": ...}}.'
        )
    path = Path(source)
    if path.suffix.lower() in (".mat", ".npz", ".json"):
        raise ScenarioError(
            f"{path} is no TOML scenario. If it is a model, name it in one as plant.file."
        )
    try:
        return _parse_toml(read_text(path)), Origin(str(path), path.absolute().parent)
    except BadFile as error:
        hint = f" `lossyloop init {path}` writes that example." if str(path) in EXAMPLES else ""
        raise ScenarioError(f"{path} {error}{hint}") from None


def _parse_toml(text: str) -> dict[str, Any]:
    if len(text) > 10**6:  # TOML is slow to parse, so look for an oversized matrix first
        matrices = re.sub(r"\bsetpoint\s*=[^=]*", "", text).split("=")  # a schedule may be long
        rows = max(len(re.findall(r"\]\s*,\s*\[", part)) for part in matrices)
        if rows >= MOST_STATES:
            raise BadFile(
                f"has a matrix of {rows + 1} rows, beyond the limit of {MOST_STATES} states. "
                "Reduce the model."
            )
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:80] if place else ""
        quoted = f": {line!r}" if line else ""
        raise BadFile(
            f"is not valid TOML: {error}{quoted}. Write decimal points, "
            "and put words and MATLAB matrices in straight quotes (single for a Windows path)."
        ) from None


def _override(
    table: Mapping[str, Any], path: list[str], value: Any, rivals: tuple[str, ...]
) -> dict[str, Any]:
    key, *rest = path
    if rest:
        inner = table.get(key)
        inner = inner if isinstance(inner, Mapping) else {}
        if key == "parameters" and len(rest) == 1:  # the user's own names, which displace nothing
            return {**table, key: {**inner, rest[0]: value}}
        return {**table, key: _override(inner, rest, value, rivals)}
    displaced = (*_DISPLACES.get(key, ()), *rivals)
    kept = {name: entry for name, entry in table.items() if name not in displaced}
    return kept | {key: _from_working_folder(key, value)}


def _from_working_folder(key: str, value: Any) -> Any:
    """An override is typed at a prompt, so the working folder comes first for its file."""
    if key == "code" and isinstance(value, str):
        file, _, name = value.rpartition(":")
        return f"{Path(file).absolute()}:{name}" if os.path.isfile(file) else value
    names_file = names_table(value) or (
        key in ("file", "fmu", "delays", "histogram") and isinstance(value, str | PathLike)
    )
    return Path(value).absolute() if names_file and Path(value).exists() else value


@np.errstate(all="ignore")
def _read(stated: Mapping[str, Any], origin: Origin) -> Scenario:
    version = stated.get("format")
    if isinstance(version, int) and version > SCENARIO_FORMAT:
        raise ScenarioError(f"{origin.name}: format {version} needs a newer lossyloop. Upgrade it.")
    place = Place(origin)
    require_known_keys(stated, place)
    values, place = with_inherited_keys(given(stated), place)
    return resolve(RootTable.read(values, place), place, (stated, origin))
