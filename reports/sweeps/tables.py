"""A sweep's results as tables of text, for the terminal and the report."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

from lossyloop.readers.phrases import counted
from lossyloop.reports.cases.text import scope_text
from lossyloop.reports.diagnostics import sentences_on, warning_labels
from lossyloop.reports.runs.step_response import STEP_LABELS
from lossyloop.reports.sweeps.labels import Labels, short_keys
from lossyloop.reports.wording import LABELS, NO_CONTROLLER, OPTIONAL_LABELS, bound_text, with_error
from lossyloop.scenario.stability.verdict_text import stability_clause, stability_sentence
from lossyloop.study.budgets.search import OF_THE_MEAN_SQUARE_BOUND
from lossyloop.study.sweeps.results import GRAVE, Cell, Figures, SweepResult
from lossyloop.study.sweeps.store import Sweep

TextTable = tuple[list[str], list[list[str]]]


def cells_table(sweep: SweepResult, metrics: Iterable[str]) -> TextTable:
    names = list(metrics)
    cells = sweep.cells
    header = ["Lower bound"] if "average_cost" in names else []
    if header:
        names += [name for name in OPTIONAL_LABELS if any(name in cell.metrics for cell in cells)]
        if any(cell.tp1_lower_bound is not None for cell in cells):
            header.append("Bound under TP1")
    rows = []
    for cell in cells:
        bounds = map(bound_text, (cell.lower_bound, cell.tp1_lower_bound)[: len(header)])
        rows.append([*_estimates(cell, names, cell.diverged), *bounds])
    header = [*((LABELS | OPTIONAL_LABELS)[name] for name in names), *header]
    place = 0 if any(cell.diverged for cell in cells) else len(header)
    header.insert(place, "Diverged")
    for row, cell in zip(rows, cells, strict=True):
        row.insert(place, diverged_text(cell))
    if "average_cost" in names and any(cell.cases for cell in cells):
        header.append("Worst case")
        rows = [[*row, cell.worst_case or ""] for row, cell in zip(rows, cells, strict=True)]
    return _framed(sweep, cells, header, rows, has_peak="mean_square_bound" in names)


def cases_table(sweep: SweepResult) -> TextTable:
    """The cost in each case of each cell. It has no rows without [uncertainty]."""
    labels = Labels(sweep.vary)
    rows = []
    for cell in sweep.cells:
        for case in cell.cases:
            cost = with_error(case.average_cost, case.average_cost_stderr)
            shown = f"{case.diverged} of {cell.paths} diverged" if case.diverged else cost
            rows.append([*labels.row(cell.settings), case.name, shown, case.stability])
    return [*short_keys(sweep.vary).values(), "Case", LABELS["average_cost"], "Stability"], rows


def steps_table(sweep: SweepResult) -> TextTable | None:
    """The response to the setpoints' steps. None if there are none."""
    cells = [cell for cell in sweep.cells if "iae" in cell.metrics]
    if not cells:
        return None
    rows = [_estimates(cell, list(STEP_LABELS), cell.diverged) for cell in cells]
    for row, cell in zip(rows, cells, strict=True):
        if math.isnan(cell.metrics["settling_time"].value):
            row[-1] = "a path did not settle"
    return _framed(sweep, cells, list(STEP_LABELS.values()), rows)


def differences_table(sweep: SweepResult, metrics: Iterable[str]) -> TextTable:
    names = list(metrics)
    cells = sweep.cells
    labels = Labels(sweep.vary)
    any_diverged = any(cell.diverged for cell in cells)
    header = ["minus", "Diverged"] if any_diverged else ["minus"]
    rows = []
    for pair in sweep.differences:
        both = cells[pair.cell], cells[pair.baseline_cell]
        other = {key: value for key, value in pair.baseline.items() if value != pair.settings[key]}
        row = [" ".join(labels.row(other))]
        if any_diverged:
            row.append(" against ".join(map(diverged_text, both)))
        diverged = sum(cell.diverged for cell in both)
        rows.append(row + _estimates(pair, names, diverged))
    return _framed(sweep, sweep.differences, header + [LABELS[name] for name in names], rows)


def diverged_text(cell: Cell) -> str:
    count = f"{cell.diverged} of {cell.paths}"
    return f"{100 * cell.diverged / cell.paths:.3g}% ({count})" if cell.diverged else count


def remarks(sweep: Sweep) -> list[str]:
    cells = sweep.result.cells
    found = sentences_on(cells, "cells", GRAVE)
    if cases := max(len(cell.cases) for cell in cells):
        found += scope_text(cases)
    diverged = sum(cell.diverged for cell in cells)
    if diverged:
        found.append(
            f"{diverged:,} of {sum(cell.paths for cell in cells):,} paths diverged. "
            "Their cells' means tell only how far they got, and are left to sweep.csv."
        )
    hopeless = sum(math.isinf(cell.lower_bound) for cell in cells)
    if hopeless:
        found.append(f"In {hopeless} of {len(cells)} cells the lower bound is {NO_CONTROLLER}.")
    found += sorted({cell.get("cost_limit_caveat", "") for cell in sweep.cells} - {""})
    if "warnings" not in sweep.summary:
        found.append(
            "An earlier release made this sweep. Its mean-square bounds are too high, and its "
            "length and error bars were not checked. Run it again in a new folder."
        )
    return found + sentences_on(cells, "cells", ["transient"])


def stability_texts(sweep: SweepResult) -> list[str]:
    """A sentence for each verdict. Cells that share one may differ in its figure or its cause."""
    if len(sweep.cells) == 1:
        return [stability_sentence(sweep.cells[0].stability, sweep.cells[0].reasons)]
    clauses = defaultdict(list)
    for cell in sweep.cells:
        clause = stability_clause(cell.stability, cell.reasons)
        clauses[cell.stability, cell.guaranteed].append(clause)
    return [
        f"In {len(alike)} of {len(sweep.cells)} cells, {alike[0]}."
        + (" That is the first of them; the others differ in detail." if len({*alike}) > 1 else "")
        for alike in clauses.values()
    ]


def caption(sweep: SweepResult) -> str:
    warmup = sweep.warmup
    skipped = f", without the first {warmup:,} steps" if warmup else ""
    return (
        f"Means ± standard errors over {counted(sweep.paths, 'path')} a cell{skipped}. "
        "No controller's long-run cost is below the lower bound (on a replay: over its steps)."
    )


def _framed(
    sweep: SweepResult,
    records: Sequence[Figures],
    header: list[str],
    rows: list[list[str]],
    *,
    has_peak: bool = False,
) -> TextTable:
    """With each record's settings before its row, and its warnings after it.

    Those of the mean-square bound are only for a table that shows it.
    """
    vary = sweep.vary
    labels = Labels(vary)
    header = [*short_keys(vary).values(), *header]
    rows = [labels.row(record.settings) + row for record, row in zip(records, rows, strict=True)]
    ignored = () if has_peak else OF_THE_MEAN_SQUARE_BOUND
    warnings = [
        warning_labels(name for name in record.diagnostics if name not in ignored)
        for record in records
    ]
    if not any(warnings):
        return header, rows
    return [*header, "Warnings"], [[*row, text] for row, text in zip(rows, warnings, strict=True)]


def _estimates(figures: Figures, names: list[str], diverged: int) -> list[str]:
    shown = {} if diverged else figures.metrics
    return [with_error(*shown[name]) if name in shown else "n/a" for name in names]
