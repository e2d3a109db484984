"""A sweep's results as tables of text, for the terminal and the report."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from lossyloop.study.estimates.doubts import DOUBTS, notes_of
from lossyloop.study.reports.wording import LABELS, NO_CONTROLLER, counted, number, with_error
from lossyloop.study.sweeps.store import Sweep

TextTable = tuple[list[str], list[list[str]]]


class Labels:
    """A short text for each varied value. Values that differ never share one."""

    def __init__(self, vary: Mapping[str, list[Any]]) -> None:
        self._texts = {key: _distinct_texts(values) for key, values in vary.items()}

    def of(self, key: str, value: Any) -> str:
        return self._texts[key][json.dumps(value)]

    def row(self, settings: Mapping[str, Any]) -> list[str]:
        return [self.of(key, value) for key, value in settings.items()]


def _distinct_texts(values: list[Any]) -> dict[str, str]:
    """By each value's JSON. The first spelling that tells them all apart is taken."""
    unique = {json.dumps(value): value for value in values}
    whole = [value if isinstance(value, str) else code for code, value in unique.items()]
    for texts in (map(_shortened, whole), map(_shortened, _differing_parts(whole)), whole):
        labels = dict(zip(unique, texts, strict=True))
        if len(set(labels.values())) == len(labels):
            return labels
    return {code: code for code in unique}


def _shortened(text: str) -> str:
    return text if len(text) <= 30 else f"{text[:12]}...{text[-15:]}"


def _differing_parts(texts: list[str]) -> list[str]:
    """Without the start and the end that all share, but for a few characters of each."""
    head = _shared_start(texts) - 6
    tail = _shared_start([text[::-1] for text in texts]) - 6
    if tail > 0:
        texts = [f"{text[:-tail]}..." for text in texts]
    if head > 0:
        texts = [f"...{text[head:]}" for text in texts]
    return texts


def _shared_start(texts: list[str]) -> int:
    alike = [len(set(characters)) == 1 for characters in zip(*texts, strict=False)]
    return [*alike, False].index(False)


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
    header = [*(LABELS[name] for name in names), *limits.values()]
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
    names, cells, labels = list(metrics), sweep.cells, Labels(sweep.summary["vary"])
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
    cells, found = sweep.cells, []
    if diverged := sum(cell["diverged"] for cell in cells):
        found.append(
            f"{diverged:,} of {sum(cell['paths'] for cell in cells):,} paths diverged. "
            "Their cells' means tell only how far they got, and are left to sweep.csv."
        )
    if hopeless := sum(cell["cost_limit"] is None for cell in cells):
        found.append(f"In {hopeless} of {len(cells)} cells the limit is {NO_CONTROLLER}.")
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
        "Limit: the least long-run cost of any controller; on a trace, over the counted steps."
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
        ", ".join(DOUBTS[name].label for name in record.get("doubts", ()) if name != "transient")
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
    return [with_error(record[name], record[f"{name}_stderr"]) for name in names]
