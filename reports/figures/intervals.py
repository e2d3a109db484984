"""Named figures with their intervals, a row for each, in the order of their table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from lossyloop.reports.figures.lettering import LINE, shortened, with_key, wrapped
from lossyloop.reports.figures.style import (
    BLACK,
    BLUE,
    SMALL,
    USUAL,
    new_figure,
    set_scale,
    spans_decades,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NAMES_SHARE = 0.38  # of the figure's width
_MOST_LINES = 3  # of a name
_ROW_GAP, _FRAME = 0.08, 0.75  # inches


class Mark(NamedTuple):
    """A figure that has only bounds has no value. A bound that is open is infinite."""

    value: float | None
    low: float | None = None
    high: float | None = None
    label: str | None = None  # in the key
    colour: str = BLUE
    marker: str = "o"

    @property
    def numbers(self) -> list[float]:
        return [each for each in self[:3] if isinstance(each, int | float) and math.isfinite(each)]


class Row(NamedTuple):
    name: str
    marks: Sequence[Mark] = ()
    remark: str = ""  # in the place of marks


class Chart(NamedTuple):
    title: str
    rows: Sequence[Row]
    line: tuple[str, float] | None = None  # a named value to set them beside


@dataclass(frozen=True)
class Intervals:
    charts: Sequence[Chart]

    def __call__(self, width: float) -> Figure:
        room = _NAMES_SHARE * width
        names = [[_name(row.name, room) for row in chart.rows] for chart in self.charts]
        heights = [len(each) * _row_height(each) for each in names]
        figure = new_figure(width, sum(heights) + _FRAME * len(heights))
        panels = figure.subplots(len(heights), squeeze=False, height_ratios=heights).flat
        for axes, chart, labels in zip(panels, self.charts, names, strict=True):
            _draw(axes, chart, width - room)
            axes.set_yticks(range(len(labels)), labels)
            axes.set_xlabel(wrapped(chart.title, 0.9 * (width - room), USUAL))
        return with_key(figure)


def _name(name: str, room: float) -> str:
    return wrapped(shortened(name, (_MOST_LINES - 0.5) * room), room)


def _row_height(names: list[str]) -> float:
    return LINE * max(name.count("\n") + 1 for name in names) + _ROW_GAP


def _draw(axes: Axes, chart: Chart, inches: float) -> None:
    numbers = [number for row in chart.rows for mark in row.marks for number in mark.numbers]
    if chart.line:
        label, value = chart.line
        axes.axvline(value, color=BLACK, linestyle="--", linewidth=0.8, label=label)
        numbers.append(value)
    set_scale(axes, "x", inches, log=spans_decades(numbers))
    axes.update_datalim([(number, 0) for number in numbers])
    axes.margins(x=0.08)
    axes.autoscale_view()
    axes.set(xlim=axes.get_xlim(), ylim=(len(chart.rows) - 0.5, -0.5), axisbelow=True)
    axes.grid(axis="y", color="#EEEEEE")
    axes.tick_params(left=False)
    for place, row in enumerate(chart.rows):
        for mark in row.marks:
            _draw_mark(axes, mark, place)
        if row.remark:
            remark = shortened(row.remark, 0.8 * inches)
            where = axes.get_yaxis_transform()
            axes.text(0.02, place, remark, transform=where, va="center", size=SMALL, style="italic")


def _draw_mark(axes: Axes, mark: Mark, place: int) -> None:
    """What is infinite is an arrow at the edge."""
    label = mark.label
    if mark.value == math.inf:
        _draw_arrow(axes, mark, place, label)
    elif mark.value is not None:
        axes.plot(mark.value, place, mark.marker, color=mark.colour, ms=5, label=label, zorder=3)
        label = None
    if mark.low is not None and mark.high is not None:
        right = min(mark.high, axes.get_xlim()[1])
        axes.plot([mark.low, right], [place, place], "|-", color=mark.colour, ms=4, label=label)
        if math.isinf(mark.high):
            _draw_arrow(axes, mark, place, None)


def _draw_arrow(axes: Axes, mark: Mark, place: int, label: str | None) -> None:
    axes.plot(axes.get_xlim()[1], place, ">", color=mark.colour, ms=5, clip_on=False, label=label)
