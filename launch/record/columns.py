"""The columns of steps.csv."""

from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from lossyloop.protocol.messages import Source
from lossyloop.protocol.ring import link_names, of_link
from lossyloop.scenario.resolved import Scenario


class Column(NamedTuple):
    name: str
    type: str  # NumPy's
    width: int | None = None  # of a vector, whose columns are numbered from 1


def columns_of(scenario: Scenario) -> list[Column]:
    """Optional columns come last, and only if the scenario has their feature."""
    states, inputs, wiring = scenario.plant.shown, scenario.plant.inputs, scenario.wiring
    actuators = link_names(wiring.actuators)
    columns = [
        Column("step", "i8"),
        Column("x", "f8", states),
        Column("command", "f8", inputs),
        Column("applied", "f8", inputs),
        Column("w", "f8", states),
        *_by_link("sent", "i1", actuators),
        *_by_link("delivered", "i1", actuators),
        *_by_link("source", "U6", actuators),
    ]
    if wiring.sensors:
        columns.append(Column("y", "f8", sum(len(each.sensor.C) for each in wiring.sensors)))
        columns.append(Column("estimate", "f8", states))
        columns += _by_link("sensed", "i1", link_names(wiring.sensors))
    if wiring.reference:
        columns.append(Column("reference", "f8", len(wiring.reference.track)))
    if scenario.late_plans:
        columns += _by_link("plan_age", "f8", actuators)
    if scenario.is_exact:
        columns += [*_by_link("took_effect", "f8", actuators), Column("cost", "f8")]
    return columns


def _by_link(word: str, kind: str, names: Sequence[str]) -> list[Column]:
    return [Column(of_link(word, name), kind) for name in names]


def side_by_side(rows: NDArray[np.void], word: str) -> NDArray[Any]:
    """The columns that each link has for that word, as (step, link)."""
    names = [name for name in rows.dtype.names or () if name.partition(".")[0] == word]
    return np.array([rows[name] for name in names]).T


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
    is_known = np.isin(side_by_side(rows, "source"), get_args(Source)).all(axis=1)
    if not is_known.all():
        step = rows["step"][~is_known][0]
        raise ValueError(f"the source of step {step} is none of {', '.join(get_args(Source))}")
    return rows
