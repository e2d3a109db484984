"""The figures of a sweep's report."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lossyloop.plant.model import Array
from lossyloop.reports.figures.lettering import LINE, shortened, text_width, with_key, wrapped
from lossyloop.reports.figures.style import (
    BLACK,
    COLOURS,
    MARKERS,
    SMALL,
    USUAL,
    grid_shape,
    new_figure,
    panel_grid,
    set_scale,
    spans_decades,
)
from lossyloop.reports.sweeps import tables
from lossyloop.reports.sweeps.labels import Labels, short_keys
from lossyloop.reports.wording import LABELS
from lossyloop.study.estimates.statistics import t_factor
from lossyloop.study.sweeps.ranking import Ranking
from lossyloop.study.sweeps.results import Cell, SweepResult

MOST_LINES = 24
_MOST_POINTS = 600
_MOST_ANNOTATED_CELLS = 12
# In inches:
_HEIGHT, _PANEL_HEIGHT = 3.5, 2.2
_Y_AXIS = 0.9  # the room that it takes, with its labels
_LONGEST_TICK_LABEL = 1.2  # longer ones are numbered, and spelt out in the key
_RING: dict[str, Any] = {
    "linestyle": "none",
    "marker": "o",
    "markersize": 11,
    "fillstyle": "none",
    "color": BLACK,
}


def finding_figure(sweep: SweepResult, key: str, ranking: Ranking, width: float) -> Figure:
    """The ranked metric against a key, with a ring around each leader."""
    figure = new_figure(width, _HEIGHT)
    leaders = [cell for contest in ranking.contests for cell in contest.leaders]
    ringed = leaders if ranking.keys and sweep.paths > 1 else []
    _draw_metric(figure.subplots(), sweep, key, ranking.metric, ringed)
    return _finished(figure, sweep, key)


def diverged_figure(sweep: SweepResult, key: str, width: float) -> Figure:
    figure = new_figure(width, _HEIGHT)
    axes = figure.subplots()
    for index, (label, cells) in enumerate(_lines(sweep, key).items()):
        x, style = _placed(sweep, key, cells, index)
        shares = [100 * cell.diverged / cell.paths for cell in cells]
        axes.errorbar(x, shares, label=label, **style)
    axes.set(ylabel="Paths that diverged (%)", ylim=(-3, 103))
    return _finished(figure, sweep, key)


def metrics_figure(sweep: SweepResult, key: str, width: float) -> Figure:
    figure = panel_grid(width, len(LABELS), _PANEL_HEIGHT)
    for axes, name in zip(figure.axes, LABELS, strict=True):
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
    set_scale(axes, "y", _PANEL_HEIGHT, log=spans_decades(_column(sweep.cells, name)))


def _draw_bounds(axes: Axes, x: list[Any], cells: list[Cell], drawn: list[Array]) -> None:
    """Lines often share a lower bound, which is drawn once and added to `drawn`."""
    bounds = np.array([(cell.lower_bound, cell.tp1_lower_bound) for cell in cells], float)
    bounds[np.isinf(bounds)] = np.nan
    labels = ("lower bound", "lower bound under TP1")
    for bound, label, dashes in zip(bounds.T, labels, ("--", ":"), strict=True):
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


def _finished(figure: Figure, sweep: SweepResult, key: str) -> Figure:
    """With the key's values along each panel, and its legend."""
    rows, columns = grid_shape(figure.get_figwidth(), len(figure.axes))
    room = figure.get_figwidth() / columns - _Y_AXIS
    values = sweep.vary.get(key, [""])
    for axes in figure.axes:
        axes.set_xlabel(shortened(key or "The only cell", room, USUAL))
        if all_numbers(values):
            set_scale(axes, "x", room, log=0 < 100 * min(values) <= max(values))
    if not all_numbers(values):
        labels = Labels({key: values})
        height = _name_ticks(figure, [labels.of(key, value) for value in values], room)
        figure.set_figheight(figure.get_figheight() + rows * height)
    return with_key(figure)


def _name_ticks(figure: Figure, names: list[str], room: float) -> float:
    """They stand upright if they would touch. Gives the height that this takes."""
    if max(map(text_width, names)) > _LONGEST_TICK_LABEL:
        for number, name in enumerate(names[:MOST_LINES], 1):
            figure.axes[0].plot([], [], linestyle="none", label=f"#{number}: {name}")
        names = [f"#{number}" for number in range(1, len(names) + 1)]
    widest = max(map(text_width, names))
    is_upright = (widest + 0.05) * len(names) > room
    stride = math.ceil(len(names) * 1.3 * SMALL / 72 / room)
    for axes in figure.axes:
        places = range(0, len(names), stride)
        axes.set_xticks(places, names[::stride], rotation=90 if is_upright else 0)
        axes.set_xlim(-0.5, len(names) - 0.5)
    return widest if is_upright else 0.0


def trade_figure(sweep: SweepResult, key: str, width: float) -> Figure:
    figure = new_figure(width, _HEIGHT)
    axes = figure.subplots()
    for index, (label, cells) in enumerate(_lines(sweep, key).items()):
        axes.errorbar(
            _column(cells, "packets_sent"),
            _column(cells, "average_cost"),
            xerr=_interval(cells, "packets_sent"),
            yerr=_interval(cells, "average_cost"),
            label=label,
            **_style(index),
        )
    axes.set(xlabel=LABELS["packets_sent"], ylabel=LABELS["average_cost"])
    set_scale(axes, "x", width - _Y_AXIS)
    set_scale(axes, "y", _HEIGHT, log=spans_decades(_column(sweep.cells, "average_cost")))
    if key:
        axes.set_title(wrapped(f"Each line varies {key}", width - _Y_AXIS, USUAL, bold=True))
    if key and len(sweep.cells) <= _MOST_ANNOTATED_CELLS:
        _annotate(axes, sweep, key, width - _Y_AXIS)
    return with_key(figure)


def _annotate(axes: Axes, sweep: SweepResult, key: str, room: float) -> None:
    """Each point with its value of the key, unless that would overprint an earlier one."""
    axes.margins(0.1)
    axes.autoscale_view()
    points = np.column_stack(
        [_column(sweep.cells, each) for each in ("packets_sent", "average_cost")]
    )
    places = (axes.transScale + axes.transLimits).transform(points) * [room, _HEIGHT - 1]
    labels = Labels(sweep.vary)
    texts = [shortened(labels.of(key, cell.settings[key]), room / 3) for cell in sweep.cells]
    clearance = [2.2 * max(map(text_width, texts)), LINE]
    taken: list[Array] = []
    for text, point, place in zip(texts, points, places, strict=True):
        if np.isfinite(place).all() and all((abs(place - at) > clearance).any() for at in taken):
            side, offset = ("right", -5) if place[0] > room / 2 else ("left", 5)
            axes.annotate(text, point, (offset, 4), textcoords="offset points", size=SMALL, ha=side)
            taken.append(place)


def steps_figure(sweep: SweepResult, width: float) -> Figure:
    cells = sweep.cells[:MOST_LINES]
    labels = Labels(sweep.vary)
    figure = new_figure(width, _HEIGHT)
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
    set_scale(axes, "x", width - _Y_AXIS)
    set_scale(axes, "y", _HEIGHT, log=spans_decades(sweep.mean_square[: len(cells)]))
    return with_key(figure)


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
    return ", ".join(parts) or "simulated"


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
