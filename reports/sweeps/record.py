"""The results of a sweep under the keys of its JSON."""

from importlib.metadata import version
from typing import Any

from msgspec.structs import asdict, fields

from lossyloop.launch.record.folders import as_stored
from lossyloop.reports.diagnostics import WARNINGS, sentences_on
from lossyloop.reports.wording import bound_caveat
from lossyloop.study.sweeps.results import Cell, Figures, SweepResult
from lossyloop.study.sweeps.store import SWEEP_FORMAT, Sweep, save_sweep


def record_sweep(found: SweepResult) -> Sweep:
    """Adds the warnings, and finishes the sweep's folder."""
    # What a difference shares with its cells is said once.
    warnings = sentences_on(found.cells, "cells", WARNINGS)
    warnings += sentences_on(found.differences, "differences", ["rare_differences"])
    summary = {
        "format": SWEEP_FORMAT,
        "scenario": found.scenario,
        "vary": found.vary,
        "paths": found.paths,
        "warmup": found.warmup,
        "cells": [cell_record(cell) for cell in found.cells],
        "differences": [_record(pair) for pair in found.differences],
        "warnings": warnings,
        "versions": {"lossyloop": version("lossyloop")},
    }
    sweep = Sweep(as_stored(summary), found.mean_square, found.mean_square_stderr, found.folder)
    if found.folder:
        save_sweep(sweep, found.folder)
    return sweep


def cell_record(cell: Cell) -> dict[str, Any]:
    record = _record(cell)
    if cell.tp1_lower_bound is None:
        del record["tp1_cost_limit"]
    if caveat := bound_caveat(record.pop("non_gaussian_noise")):
        record["cost_limit_caveat"] = caveat
    if cell.cases:
        record |= {"worst_cost": cell.cost.value, "cases": list(map(asdict, cell.cases))}
    else:
        del record["worst_case"], record["cases"]
    return record


def _record(figures: Figures) -> dict[str, Any]:
    record = {field.encode_name: getattr(figures, field.name) for field in fields(figures)}
    for name, (value, stderr) in record.pop("metrics").items():
        record |= {name: value, f"{name}_stderr": stderr}
    return record
