"""The columns of steps.csv."""

from typing import NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from lossyloop.protocol.messages import Source
from lossyloop.scenario.resolved import Scenario


class Column(NamedTuple):
    name: str
    type: str  # NumPy's
    width: int | None = None  # of a vector, whose columns are numbered from 1


def columns_of(scenario: Scenario) -> list[Column]:
    """Optional columns come last, and only if the scenario has their feature."""
    states, inputs, wiring = scenario.plant.shown, scenario.plant.inputs, scenario.wiring
    columns = [
        Column("step", "i8"),
        Column("x", "f8", states),
        Column("command", "f8", inputs),
        Column("applied", "f8", inputs),
        Column("w", "f8", states),
        Column("sent", "i1"),
        Column("delivered", "i1"),
        Column("source", "U6"),
    ]
    if wiring.sensing:
        columns.append(Column("y", "f8", len(wiring.sensing.sensor.C)))
        columns.append(Column("estimate", "f8", states))
        columns.append(Column("sensed", "i1"))
    if wiring.reference:
        columns.append(Column("reference", "f8", len(wiring.reference.track)))
    if scenario.late_plans:
        columns.append(Column("plan_age", "f8"))
    if scenario.is_exact:
        columns += [Column("took_effect", "f8"), Column("cost", "f8")]
    return columns


def header(columns: list[Column]) -> list[str]:
    names = []
    for name, _, width in columns:
        names += [name] if width is None else [f"{name}{index + 1}" for index in range(width)]
    return names


def row_type(columns: list[Column]) -> np.dtype[np.void]:
    return np.dtype(
        [(name, kind, () if width is None else (width,)) for name, kind, width in columns]
    )


def parse_rows(lines: list[str], kind: np.dtype[np.void]) -> NDArray[np.void]:
    """Raises ValueError for what a run would not write."""
    rows = np.loadtxt(lines, kind, delimiter=",", ndmin=1)
    is_known = np.isin(rows["source"], get_args(Source))
    if not is_known.all():
        step = rows["step"][~is_known][0]
        raise ValueError(f"the source of step {step} is none of {', '.join(get_args(Source))}")
    return rows
