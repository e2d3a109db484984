"""The figures of a sweep's report."""

import math
import textwrap
from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lossyloop.plant.model import Array
from lossyloop.reports.pages.page import BLACK, COLOURS, MARKERS
from lossyloop.reports.sweeps import tables
from lossyloop.reports.sweeps.labels import Labels, short_keys
from lossyloop.reports.wording import LABELS
from lossyloop.study.estimates.statistics import t_factor
from lossyloop.study.sweeps.ranking import Ranking
from lossyloop.study.sweeps.results import Cell, SweepResult

MOST_LINES = 24
_MOST_POINTS = 600
_MOST_ANNOTATED_CELLS = 12
_MOST_LEVEL_CHARACTERS = 25  # in all of an axis's tick labels; more would overlap
_TICK_DEGREES = 30
_LONGEST_TICK_LABEL = 16  # longer ones are numbered, and spelt out above the figure
_INCHES_PER_CHARACTER = 0.075
_RING: dict[str, Any] = {
    "linestyle": "none",
    "marker": "o",
    "markersize": 11,
    "fillstyle": "none",
    "color": BLACK,
}


def finding_figure(sweep: SweepResult, key: str, ranking: Ranking) -> Figure:
    """The ranked metric against a key, with a ring around each leader."""
    lines = _lines(sweep, key)
    figure = _figure(3.8 + _tick_label_inches(sweep, key), len(lines))
    leaders = [cell for contest in ranking.contests for cell in contest.leaders]
    ringed = leaders if ranking.key and sweep.paths > 1 else []
    _draw_metric(figure.subplots(), sweep, key, ranking.metric, ringed)
    return _finished(figure, sweep, key)


def diverged_figure(sweep: SweepResult, key: str) -> Figure:
    lines = _lines(sweep, key)
    figure = _figure(3.5 + _tick_label_inches(sweep, key), len(lines))
    axes = figure.subplots()
    for index, (label, cells) in enumerate(lines.items()):
        x, style = _placed(sweep, key, cells, index)
        shares = [100 * cell.diverged / cell.paths for cell in cells]
        axes.errorbar(x, shares, label=label, **style)
    axes.set(ylabel="Paths that diverged (%)", ylim=(-3, 103))
    _name_x_axis(axes, sweep, key)
    return _finished(figure, sweep, key)


def metrics_figure(sweep: SweepResult, key: str) -> Figure:
    figure = _figure(7.2 + 3 * _tick_label_inches(sweep, key), len(_lines(sweep, key)) + 2)
    for axes, name in zip(figure.subplots(3, 3).flat, LABELS, strict=True):
        _draw_metric(axes, sweep, key, name)
    return _finished(figure, sweep, key)


def _draw_metric(
    axes: Axes, sweep: SweepResult, key: str, name: str, ringed: list[Cell] | None = None
) -> None:
    """Given the cells to ring, it also marks those in which paths diverged."""
    drawn_bounds: list[Array] = []
    for index, (label, cells) in enumerate(_lines(sweep, key).items()):
        x, style = _placed(sweep, key, cells, index)
        values = _column(cells, name)
        axes.errorbar(x, values, _interval(cells, name), label=label, **style)
        if name == "average_cost":
            _draw_bounds(axes, x, cells, drawn_bounds)
        if ringed is None:
            continue
        leads = [cell in ringed for cell in cells]
        if any(leads):
            axes.plot(np.compress(leads, x), values[leads], label="least, or tied for it", **_RING)
        fell = np.compress([cell.diverged > 0 for cell in cells], x)
        if len(fell):
            top = np.full(len(fell), 0.98 - 0.03 * (index % len(COLOURS)))
            place = axes.get_xaxis_transform()
            axes.plot(fell, top, "x", color=style["color"], transform=place, label="paths diverged")
    axes.set(ylabel=LABELS[name])
    _fit_scale(axes, _column(sweep.cells, name))
    _name_x_axis(axes, sweep, key)


def _draw_bounds(axes: Axes, x: list[Any], cells: list[Cell], drawn: list[Array]) -> None:
    """Lines often share a lower bound, which is drawn once and added to `drawn`."""
    bounds = np.array([(cell.lower_bound, cell.tp1_lower_bound) for cell in cells], float)
    bounds[np.isinf(bounds)] = np.nan
    for bound, label, dashes in zip(bounds.T, ("limit", "TP1 limit"), ("--", ":"), strict=True):
        is_new = not any(np.array_equal(bound, other, equal_nan=True) for other in drawn)
        if is_new and np.isfinite(bound).any():
            drawn.append(bound)
            axes.plot(x, bound, color=BLACK, linestyle=dashes, marker="_", linewidth=1, label=label)


def _placed(
    sweep: SweepResult, key: str, cells: list[Cell], line: int
) -> tuple[list[Any], dict[str, Any]]:
    """A line's places along the axis of a key, and its style."""
    values = sweep.vary.get(key, [""])
    places = [cell.settings.get(key, "") for cell in cells]
    if all_numbers(values):
        return places, _style(line)
    return [values.index(place) for place in places], _style(line) | {"linestyle": "none"}


def _name_x_axis(axes: Axes, sweep: SweepResult, key: str) -> None:
    values = sweep.vary.get(key, [""])
    axes.set(xlabel=key or "The only cell")
    if not all_numbers(values):
        names = _tick_labels(sweep, key)
        axes.set_xticks(range(len(values)), [_escape_dollars(name) for name in names])
        if _need_slanting(names):
            for tick_label in axes.get_xticklabels():
                tick_label.set(rotation=_TICK_DEGREES, horizontalalignment="right")
        axes.set_xlim(-0.5, len(values) - 0.5)
    elif min(values) > 0 and max(values) >= 100 * min(values):
        axes.set_xscale("log")


def _value_names(sweep: SweepResult, key: str) -> list[str]:
    """Empty for numbers, which have an ordinary axis."""
    values = sweep.vary.get(key, [""])
    if all_numbers(values):
        return []
    labels = Labels({key: values})
    return [labels.of(key, value) for value in values]


def _tick_labels(sweep: SweepResult, key: str) -> list[str]:
    names = _value_names(sweep, key)
    if any(len(name) > _LONGEST_TICK_LABEL for name in names):
        return [f"#{number}" for number in range(1, len(names) + 1)]
    return names


def _need_slanting(tick_labels: list[str]) -> bool:
    return sum(map(len, tick_labels)) > _MOST_LEVEL_CHARACTERS


def _tick_label_inches(sweep: SweepResult, key: str) -> float:
    """The height that slanted labels take from a row of panels."""
    tick_labels = _tick_labels(sweep, key)
    if not _need_slanting(tick_labels):
        return 0.0
    length = _INCHES_PER_CHARACTER * max(map(len, tick_labels))
    return length * math.sin(math.radians(_TICK_DEGREES))


def _finished(figure: Figure, sweep: SweepResult, key: str) -> Figure:
    """With its legend, and the values spelt out where the ticks are only numbered."""
    names = _value_names(sweep, key)
    tick_labels = _tick_labels(sweep, key)
    if tick_labels != names:
        rows = []
        for tick_label, name in zip(tick_labels, names, strict=True):
            rows += textwrap.wrap(f"{tick_label}: {name}", 110)
        text = _escape_dollars("\n".join(rows))
        figure.suptitle(text, x=0.01, horizontalalignment="left", fontsize=9)
        figure.set_figheight(figure.get_figheight() + 0.15 * len(rows))  # panels keep their size
    return _with_legend(figure)


def trade_figure(sweep: SweepResult, key: str) -> Figure:
    lines = _lines(sweep, key)
    labels = Labels(sweep.vary)
    figure = _figure(4, len(lines))
    axes = figure.subplots()
    for index, (label, cells) in enumerate(lines.items()):
        packets = _column(cells, "packets_sent")
        costs = _column(cells, "average_cost")
        axes.errorbar(
            packets,
            costs,
            xerr=_interval(cells, "packets_sent"),
            yerr=_interval(cells, "average_cost"),
            label=label,
            **_style(index),
        )
        if key and len(sweep.cells) <= _MOST_ANNOTATED_CELLS:
            for cell, x, y in zip(cells, packets, costs, strict=True):
                text = _escape_dollars(labels.of(key, cell.settings[key]))
                axes.annotate(text, (x, y), (5, 4), textcoords="offset points", fontsize=8)
    axes.set(xlabel=LABELS["packets_sent"], ylabel=LABELS["average_cost"])
    if key:
        axes.set_title(f"Each line varies {key}")
    _fit_scale(axes, _column(sweep.cells, "average_cost"))
    return _with_legend(figure)


def steps_figure(sweep: SweepResult) -> Figure:
    cells = sweep.cells[:MOST_LINES]
    labels = Labels(sweep.vary)
    figure = _figure(4, len(cells))
    axes = figure.subplots()
    for index, cell in enumerate(cells):
        starts = np.arange(0, cell.steps, math.ceil(cell.steps / _MOST_POINTS))
        peaks = np.maximum.reduceat(sweep.mean_square[index, : cell.steps], starts)
        dashes = ("-", "--", ":")[index // len(COLOURS)]
        label = _label(sweep, labels, cell, "")
        if cell.diverged:
            label += f": {tables.diverged_text(cell)} diverged"
        axes.plot(starts, peaks, linestyle=dashes, linewidth=1, label=label)
    axes.set(xlabel="Step", ylabel="Mean of |x|²")
    _fit_scale(axes, sweep.mean_square[: len(cells)])
    return _with_legend(figure)


def _lines(sweep: SweepResult, key: str) -> dict[str, list[Cell]]:
    """The cells that differ in `key` alone, by their label."""
    labels = Labels(sweep.vary)
    cells = sweep.cells
    if key and all_numbers(sweep.vary[key]):
        cells = sorted(cells, key=lambda cell: cell.settings[key])
    lines = defaultdict(list)
    for cell in cells:
        lines[_label(sweep, labels, cell, key)].append(cell)
    return dict(list(lines.items())[:MOST_LINES])


def _label(sweep: SweepResult, labels: Labels, cell: Cell, without: str) -> str:
    vary = sweep.vary
    keys = {
        key: short
        for key, short in short_keys(vary).items()
        if key != without and len(vary[key]) > 1
    }
    parts = (f"{short} {labels.of(key, cell.settings[key])}" for key, short in keys.items())
    return _escape_dollars(", ".join(parts)) or "simulated"


def _escape_dollars(text: str) -> str:
    return text.replace("$", r"\$")  # or matplotlib would read it as mathematics


def all_numbers(values: list[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _column(cells: list[Cell], name: str) -> Array:
    """A diverged cell's means would flatten all the others, so they are not drawn."""
    return np.array([np.nan if cell.diverged else cell.metrics[name].value for cell in cells])


def _interval(cells: list[Cell], name: str) -> Array:
    stderrs = [0.0 if cell.diverged else cell.metrics[name].stderr for cell in cells]
    return np.array(np.nan_to_num(np.multiply(t_factor(cells[0].paths), stderrs)))


def _style(index: int) -> dict[str, Any]:
    marker = MARKERS[(index + index // len(COLOURS)) % len(MARKERS)]
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": marker,
        "markersize": 4,
        "linewidth": 1,
        "capsize": 2,
    }


def _fit_scale(axes: Axes, values: Array) -> None:
    finite = values[np.isfinite(values)]
    if finite.size and finite.min() > 0 and finite.max() > 30 * finite.min():
        axes.set_yscale("log")


def _figure(height: float, labels: int) -> Figure:
    return Figure(figsize=(10, height + 0.1 * labels), layout="constrained")


def _with_legend(figure: Figure) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    columns = max(1, min(len(entries), 135 // (10 + max(map(len, entries)))))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)
    return figure
