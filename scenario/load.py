"""From a scenario file or a Python mapping, and overrides, to a resolved scenario."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.files.matrices import MOST_STATES
from lossyloop.scenario.files.text import BadFile, read_text
from lossyloop.scenario.resolve_channel import link_model, resolve_channel
from lossyloop.scenario.resolve_controller import Setting, resolve_controller
from lossyloop.scenario.resolve_plant import resolve_noise, resolve_plant
from lossyloop.scenario.resolved import SCENARIO_FORMAT, Scenario, compact
from lossyloop.scenario.section import Origin, Section, names_table

Source = Scenario | Mapping[str, Any] | str | PathLike[str] | None

EXAMPLES = ("paper", "paper-bursty", "masses", "quadruple-tank", "building")
MOST_STEPS = 10**9

# Overriding a key removes the keys that would contradict it.
_DISPLACES = {
    "file": ("A", "B", "model", "pattern"),
    "model": ("A", "B", "file", "variables"),
    "pattern": ("file",),
}


def example_text(name: str) -> str:
    return files("lossyloop.scenario").joinpath("examples", f"{name}.toml").read_text("utf-8")


def load_scenario(source: Source = None, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read and check a scenario: a TOML file, a mapping of its tables, or the built-in one.

    `overrides` maps dotted keys, such as "channel.delivery", to values. Raises ScenarioError.
    """
    if isinstance(source, Scenario) and not overrides:
        return source
    if not isinstance(overrides or {}, Mapping):
        raise ScenarioError('overrides must be a mapping, such as {"channel.delivery": 0.3}.')
    return load_variants(source, [overrides or {}])[0]


def load_variants(source: Source, variants: Iterable[Mapping[str, Any]]) -> list[Scenario]:
    """One scenario for each set of overrides, from one reading of the source."""
    stated, origin = _stated(source)
    scenarios = []
    for overrides in variants:
        table = stated
        for key, value in overrides.items():
            table = _override(table, key.split("."), value)
        overridden = replace(origin, overridden=origin.overridden | set(overrides))
        with np.errstate(all="ignore"):
            scenarios.append(_resolve(table, overridden))
    return scenarios


def parse_value(text: str) -> Any:
    """A value from the command line: TOML where it is valid, and otherwise plain text."""
    if text.strip().lower() in ("true", "false"):
        text = text.lower()
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return (
            float(text) if re.fullmatch(r"\s*[+-]?(\.\d+|\d+\.)\s*", text, re.A) else text.strip()
        )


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
        hint = f" `lossyloop init {path}` writes that example." * (str(path) in EXAMPLES)
        raise ScenarioError(f"{path} {error}{hint}") from None


def _parse_toml(text: str) -> dict[str, Any]:
    if len(text) > 10**6:  # TOML is slow to parse, so look for an oversized matrix first
        rows = max(len(re.findall(r"\]\s*,\s*\[", part)) for part in text.split("="))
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
        raise BadFile(
            f"is not valid TOML: {error}{f': {line!r}' * bool(line)}. Write decimal points, "
            "and put words and MATLAB matrices in straight quotes (single for a Windows path)."
        ) from None


def _override(table: Mapping[str, Any], path: list[str], value: Any) -> dict[str, Any]:
    key, *rest = path
    if rest:
        inner = table.get(key)
        return {**table, key: _override(inner if isinstance(inner, Mapping) else {}, rest, value)}
    names_file = names_table(value) or (key == "file" and isinstance(value, str | PathLike))
    if names_file and Path(value).exists():
        value = Path(value).absolute()  # typed at a prompt, so the working folder comes first
    return {k: v for k, v in table.items() if k not in _DISPLACES.get(key, ())} | {key: value}


def _resolve(stated: Mapping[str, Any], origin: Origin) -> Scenario:
    version = stated.get("format")
    if isinstance(version, int) and version > SCENARIO_FORMAT:
        raise ScenarioError(f"{origin.name}: format {version} needs a newer lossyloop. Upgrade it.")
    root = Section("", stated, origin)
    root.integer("format", SCENARIO_FORMAT, 1, SCENARIO_FORMAT)
    plant_keys, noise_keys, channel_keys, controller_keys, run_keys = map(
        root.section, ("plant", "noise", "channel", "controller", "run")
    )
    notes: list[str] = []
    plant = resolve_plant(plant_keys, notes)
    noise = resolve_noise(noise_keys, plant.states, notes)
    channel = assumed = resolve_channel(channel_keys, plant.dt, notes)
    if "assumes" in controller_keys:
        assumed = resolve_channel(controller_keys.section("assumes"), plant.dt, notes)
    setting = Setting(plant, noise, link_model(assumed, plant.dt).effective_losses)
    controller = resolve_controller(controller_keys, setting, notes)
    controller |= {key: compact(controller[key]) for key in ("Q", "Qf", "R")}
    steps = run_keys.integer("steps", 300, 1, MOST_STEPS)
    table = {
        "format": SCENARIO_FORMAT,
        "plant": {key: getattr(plant, key).tolist() for key in ("A", "B", "x0", "u_max")}
        | {"continuous": False}
        | ({"dt": plant.dt} if plant.dt else {}),
        "noise": {"kind": noise.kind, "covariance": compact(noise.stated_covariance)},
        "channel": channel,
        "controller": controller | ({} if assumed is channel else {"assumes": assumed}),
        "run": {
            "steps": steps,
            "seed": run_keys.integer("seed", 0, 0, 2**63 - 1),
        },
    }
    if len(channel.get("pattern", "")) > steps:
        notes.append(
            f"Only the first {steps:,} of the trace's {len(channel['pattern']):,} packets are "
            "replayed: raise run.steps to meet them all."
        )
    return Scenario(origin.name, table, tuple(notes), (stated, origin))
