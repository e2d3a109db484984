"""A sweep's results as tables of text, for the terminal and the report."""

from collections.abc import Iterable, Mapping
from typing import Any

from lossyloop.readers.phrases import counted
from lossyloop.reports.diagnostics import DIAGNOSTICS, GRAVE, notes_of, sentences_on
from lossyloop.reports.sweep_labels import Labels, short_keys
from lossyloop.reports.wording import LABELS, NO_CONTROLLER, OPTIONAL_LABELS, number, with_error
from lossyloop.study.sweeps.store import Sweep

TextTable = tuple[list[str], list[list[str]]]


def cells_table(sweep: Sweep, metrics: Iterable[str]) -> TextTable:
    names = list(metrics)
    cells = sweep.cells
    limits = {
        key: label
        for key, label in (("cost_limit", "Limit"), ("tp1_cost_limit", "TP1 limit"))
        if "average_cost" in names and any(key in cell for cell in cells)
    }
    if "average_cost" in names:
        names += [name for name in OPTIONAL_LABELS if any(name in cell for cell in cells)]
    header = [*((LABELS | OPTIONAL_LABELS)[name] for name in names), *limits.values()]
    rows = [[*_estimates(cell, names), *(_limit(cell, key) for key in limits)] for cell in cells]
    shares = [diverged_text(cell) for cell in cells]
    if any(cell["diverged"] for cell in cells):
        header = ["Diverged", *header]
        rows = [[share, *row] for share, row in zip(shares, rows, strict=True)]
    else:
        header = [*header, "Diverged"]
        rows = [[*row, share] for share, row in zip(shares, rows, strict=True)]
    return _framed(sweep, cells, header, rows)


def differences_table(sweep: Sweep, metrics: Iterable[str]) -> TextTable:
    names = list(metrics)
    cells = sweep.cells
    labels = Labels(sweep.summary["vary"])
    any_diverged = any(cell["diverged"] for cell in cells)
    header = ["minus", "Diverged"] if any_diverged else ["minus"]
    rows = []
    for pair in sweep.differences:
        both = cells[pair["cell"]], cells[pair["baseline_cell"]]
        other = {
            key: value for key, value in pair["baseline"].items() if value != pair["settings"][key]
        }
        row = [" ".join(labels.row(other))]
        if any_diverged:
            row.append(" against ".join(map(diverged_text, both)))
        diverged = sum(cell["diverged"] for cell in both)
        rows.append(row + _estimates(pair | {"diverged": diverged}, names))
    return _framed(sweep, sweep.differences, header + [LABELS[name] for name in names], rows)


def diverged_text(cell: Mapping[str, Any]) -> str:
    count = f"{cell['diverged']} of {cell['paths']}"
    return f"{100 * cell['diverged'] / cell['paths']:.3g}% ({count})" if cell["diverged"] else count


def remarks(sweep: Sweep) -> list[str]:
    cells = sweep.cells
    found = sentences_on(cells, "cells", GRAVE)
    diverged = sum(cell["diverged"] for cell in cells)
    if diverged:
        found.append(
            f"{diverged:,} of {sum(cell['paths'] for cell in cells):,} paths diverged. "
            "Their cells' means tell only how far they got, and are left to sweep.csv."
        )
    hopeless = sum(cell["cost_limit"] is None for cell in cells)
    if hopeless:
        found.append(f"In {hopeless} of {len(cells)} cells the limit is {NO_CONTROLLER}.")
    found += sorted({cell["cost_limit_caveat"] for cell in cells if "cost_limit_caveat" in cell})
    if "warnings" not in sweep.summary:
        found.append(
            "An earlier release made this sweep. Its mean-square bounds are too high, and its "
            "length and error bars were not checked. Run it again in a new folder."
        )
    return found + notes_of(cells)


def caption(sweep: Sweep) -> str:
    warmup = sweep.summary["warmup"]
    skipped = f", without the first {warmup:,} steps" if warmup else ""
    return (
        f"Means ± standard errors over {counted(sweep.summary['paths'], 'path')} a cell{skipped}. "
        "Limit: the least long-run cost of any controller; on a replay, over the counted steps."
    )


def _framed(
    sweep: Sweep, records: list[dict[str, Any]], header: list[str], rows: list[list[str]]
) -> TextTable:
    """With each record's settings before its row, and its doubts after it."""
    vary = sweep.summary["vary"]
    labels = Labels(vary)
    header = [*short_keys(vary).values(), *header]
    rows = [labels.row(record["settings"]) + row for record, row in zip(records, rows, strict=True)]
    doubts = [
        ", ".join(
            DIAGNOSTICS[name].label for name in record.get("doubts", ()) if name != "transient"
        )
        for record in records
    ]
    if not any(doubts):
        return header, rows
    return [*header, "Doubts"], [[*row, text] for row, text in zip(rows, doubts, strict=True)]


def _limit(cell: Mapping[str, Any], key: str) -> str:
    if key not in cell:
        return ""
    return "infinite" if cell[key] is None else number(cell[key])


def _estimates(record: Mapping[str, Any], names: list[str]) -> list[str]:
    if record["diverged"]:
        return ["n/a"] * len(names)
    return [with_error(record.get(name), record.get(f"{name}_stderr")) for name in names]
