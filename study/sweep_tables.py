"""A sweep's results as tables of text, for the terminal and the report."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from lossyloop.study.store import Sweep
from lossyloop.study.wording import LABELS, NO_CONTROLLER, counted, number, with_error

TextTable = tuple[list[str], list[list[str]]]


def setting_text(value: Any) -> str:
    text = value if isinstance(value, str) else json.dumps(value)
    return text if len(text) <= 30 else f"{text[:12]}...{text[-15:]}"


def short_keys(keys: Iterable[str]) -> dict[str, str]:
    """The last part of each key, where that is enough to tell it from the others."""
    ends = {key: key.rpartition(".")[2] for key in keys}
    return {key: end if [*ends.values()].count(end) == 1 else key for key, end in ends.items()}


def cells_table(sweep: Sweep, metrics: Iterable[str]) -> TextTable:
    names, cells = list(metrics), sweep.cells
    limits = {
        key: label
        for key, label in (("cost_limit", "Limit"), ("tp1_cost_limit", "TP1 limit"))
        if "average_cost" in names and any(key in cell for cell in cells)
    }
    header = [
        *short_keys(sweep.summary["vary"]).values(),
        *(LABELS[name] for name in names),
        *limits.values(),
        "Diverged",
    ]
    rows = [
        [
            *_settings(cell["settings"]),
            *_estimates(cell, names),
            *(
                "" if key not in cell else "infinite" if cell[key] is None else number(cell[key])
                for key in limits
            ),
            f"{cell['diverged']} of {cell['paths']}",
        ]
        for cell in cells
    ]
    return header, rows


def differences_table(sweep: Sweep, metrics: Iterable[str]) -> TextTable:
    names = list(metrics)
    header = [
        *short_keys(sweep.summary["vary"]).values(),
        "minus",
        *(LABELS[name] for name in names),
    ]
    rows = []
    for pair in sweep.differences:
        other = {
            key: value for key, value in pair["baseline"].items() if value != pair["settings"][key]
        }
        rows.append(
            [*_settings(pair["settings"]), " ".join(_settings(other)), *_estimates(pair, names)]
        )
    return header, rows


def remarks(sweep: Sweep) -> list[str]:
    cells, found = sweep.cells, []
    if diverged := sum(cell["diverged"] for cell in cells):
        found.append(
            f"{diverged:,} paths diverged. They are in the means, with their steps until then."
        )
    if hopeless := sum(cell["cost_limit"] is None for cell in cells):
        found.append(f"In {hopeless} of {len(cells)} cells the limit is {NO_CONTROLLER}.")
    return found


def caption(sweep: Sweep) -> str:
    warmup = sweep.summary["warmup"]
    return (
        f"Means ± standard errors over {counted(sweep.summary['paths'], 'path')} a cell"
        f"{f', without the first {warmup:,} steps' * bool(warmup)}. "
        "Limit: the least long-run cost of any controller."
    )


def _settings(settings: Mapping[str, Any]) -> list[str]:
    return [setting_text(value) for value in settings.values()]


def _estimates(record: Mapping[str, Any], names: list[str]) -> list[str]:
    return [with_error(record[name], record[f"{name}_stderr"]) for name in names]
