"""The [channel] and [controller.assumes] tables: checked, resolved, and turned into models."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lossyloop.channel.laws import LAW_KEYS, LAWS, LossLaw, Mask, TraceLoss
from lossyloop.channel.link import LinkModel
from lossyloop.scenario.files.logs.traces import plain_pattern, read_trace
from lossyloop.scenario.section import Section

# The keys that belong to each kind of law. Those of other kinds are ignored, so kind can be swept.
_KIND_KEYS = LAW_KEYS | {"trace": ("pattern", "file")}


def resolve_channel(section: Section, dt: float | None, notes: list[str]) -> dict[str, Any]:
    table = _resolve_law(section, dt, notes) | {
        "ack_delivery": section.probability("ack_delivery", 1.0)
    }
    for key in ("delay", "jitter"):
        table[key] = section.number(key, 0.0)
        if table[key] and dt is None:
            raise section.error(key, "is in seconds, so it needs plant.dt, the seconds per step.")
    if dt and table["delay"] >= dt:
        notes.append(f"{section.name}.delay is {table['delay']:g} seconds, and a step only {dt:g}.")
    return table | {key: section.probability(key, 0.0) for key in ("duplicate", "reorder")}


def link_model(table: Mapping[str, Any], dt: float | None) -> LinkModel:
    return LinkModel(
        _loss_law(table),
        table["ack_delivery"],
        table["delay"] / (dt or 1),
        table["jitter"] / (dt or 1),
        table["duplicate"],
        table["reorder"],
    )


def _loss_law(table: Mapping[str, Any]) -> LossLaw:
    if table["kind"] == "trace":
        return TraceLoss(np.frombuffer(table["pattern"].encode(), np.uint8) == ord("1"))
    return LAWS[table["kind"]](*(table[key] for key in LAW_KEYS[table["kind"]]))


def _resolve_law(section: Section, dt: float | None, notes: list[str]) -> dict[str, Any]:
    def kinds_of(keys: Any) -> list[str]:
        return [kind for kind, own in _KIND_KEYS.items() if any(key in keys for key in own)]

    overridden = [
        key for key in section.values if f"{section.name}.{key}" in section.origin.overridden
    ]
    implied = kinds_of(overridden) or kinds_of(section)
    if len(implied) > 1 and "kind" not in section:
        raise section.error(
            "kind",
            f"is missing, and there are keys for both {implied[0]} and {implied[1]}. "
            "Add it, or remove those of one.",
        )
    kind = section.choice("kind", _KIND_KEYS, implied[0] if implied else "bernoulli")
    # An override that would change nothing is a mistake, unless kind is overridden with it.
    for key in overridden if "kind" not in overridden else ():
        if (owners := kinds_of([key])) and kind not in owners:
            raise section.error(
                key, f"has no effect on a {kind} link. Set {section.name}.kind={owners[0]} with it."
            )
    if kind == "trace":
        digits = _pattern(section, dt, notes).astype(np.uint8) + ord("0")
        return {"kind": kind, "pattern": digits.tobytes().decode()}
    law = {key: section.probability(key) for key in LAW_KEYS[kind]}
    if kind == "gilbert-elliott" and not law["good_to_bad"] + law["bad_to_good"]:
        raise section.error(
            "bad_to_good", "is 0, and so is good_to_bad. Make one of them positive."
        )
    return {"kind": kind, **law}


def _pattern(section: Section, dt: float | None, notes: list[str]) -> Mask:
    if "file" in section:
        if "pattern" in section:
            raise section.error(
                "pattern", f"is given beside {section.name}.file. Remove one of them."
            )
        column = section.values.get("column")
        with section.file("file") as path:
            trace = read_trace(path, None if column is None else str(column))
        notes.extend(f"{path.name}: {note}" for note in trace.notes)
        slow = np.count_nonzero(trace.round_trips > 2 * dt) if dt else 0
        if slow:
            notes.append(
                f"{slow:,} replies in {path.name} took over a step each way, yet count as "
                f"delivered: set {section.name}.delay and jitter to model lateness."
            )
        return trace.pattern
    section.require("pattern", '[1, 0, 0, 1], or file = "ping.log"')
    value = section.values["pattern"]
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(value, str) and (digits := plain_pattern(value.strip("[] "))) is not None:
        return digits
    if isinstance(value, list | tuple) and value and all(entry in (0, 1) for entry in value):
        return np.array(value, bool)
    raise section.error(
        "pattern",
        f"is {repr(value)[:40]}, but must list 1 for delivered and 0 for lost, like [1, 0, 1].",
    )
