"""The report of a sweep."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lossyloop.plant.model import Array
from lossyloop.study.estimates.statistics import t_factor
from lossyloop.study.reports import sweep_tables as tables
from lossyloop.study.reports.page import BLACK, COLOURS, MARKERS, report_page
from lossyloop.study.reports.wording import LABELS, verdict
from lossyloop.study.sweeps.store import Sweep

Cell = dict[str, Any]

_MOST_LINES, _MOST_ROWS, _MOST_POINTS = 24, 2000, 600


def write_sweep_report(sweep: Sweep, folder: Path) -> None:
    cells, vary = sweep.cells, sweep.summary["vary"]
    # Numbers make better axes than names, so they come first.
    keys = sorted(
        (key for key in vary if len(vary[key]) > 1),
        key=lambda key: (not _numeric(vary[key]), -len(vary[key])),
    )
    axes_keys = [key for key in keys if _numeric(vary[key])][:3] or keys[:1] or [""]
    with report_page(folder, f"Sweep of {sweep.summary['scenario']}") as page:
        reasons = [tuple(cell["reasons"]) for cell in cells]
        for why in dict.fromkeys(reasons):
            page.text(
                f"In {reasons.count(why)} of {len(cells)} cells, "
                f"stability is {verdict(list(why))}.",
                good=not why,
            )
        for remark in (*tables.remarks(sweep), *sweep.summary.get("warnings", ())):
            page.text(remark, good=False)
        if any(cell["diverged"] for cell in cells):
            page.heading("Paths that diverged")
            page.figure(
                "diverged",
                _diverged_figure(sweep, axes_keys[0]),
                "The share of paths that diverged",
            )
        for number, key in enumerate(axes_keys, 1):
            page.heading(f"Metrics against {key}" if key else "Metrics")
            page.figure(
                f"metrics-{number}", _metrics_figure(sweep, key), "Each metric, with 95% intervals"
            )
        page.text(
            "Bars are 95% intervals, by Student's t. Cells in which paths diverged are left out. "
            f"A figure shows at most {_MOST_LINES} lines; the tables hold all cells."
        )
        page.heading("Cost against packets sent")
        page.figure(
            "cost-against-packets",
            _trade_figure(sweep, axes_keys[0]),
            "Average cost against packets sent",
        )
        page.heading("Mean square state at each step")
        page.figure("mean-square", _steps_figure(sweep), "The mean of |x|^2 at each step")
        page.heading("Cells")
        page.text(
            tables.caption(sweep)
            + f" The first {_MOST_ROWS:,} are here; see sweep.csv." * (len(cells) > _MOST_ROWS)
        )
        costs, traffic = [*LABELS][:4], [*LABELS][4:]  # one table would be wider than the page
        for header, rows in (tables.cells_table(sweep, costs), tables.cells_table(sweep, traffic)):
            page.table(header, rows[:_MOST_ROWS])
        if sweep.differences:
            page.heading("Paired differences")
            header, rows = tables.differences_table(
                sweep,
                (
                    "average_cost",
                    "mean_square_state",
                    "actuator_energy",
                    "packets_sent",
                    "bytes_sent",
                ),
            )
            page.table(header, rows[:_MOST_ROWS])


def _diverged_figure(sweep: Sweep, key: str) -> Figure:
    lines = _lines(sweep, key)
    figure = _figure(3.5, len(lines))
    axes = figure.subplots()
    for index, (label, cells) in enumerate(lines.items()):
        x, style = _placed(sweep, key, cells, index)
        shares = [100 * cell["diverged"] / cell["paths"] for cell in cells]
        axes.errorbar(x, shares, label=label, **style)
    axes.set(ylabel="Paths that diverged (%)", ylim=(-3, 103))
    _name_x_axis(axes, sweep, key)
    return _with_legend(figure)


def _metrics_figure(sweep: Sweep, key: str) -> Figure:
    lines = _lines(sweep, key)
    figure = _figure(7.2, len(lines) + 2)
    for axes, name in zip(figure.subplots(3, 3).flat, LABELS, strict=True):
        drawn = set()
        for index, (label, cells) in enumerate(lines.items()):
            x, style = _placed(sweep, key, cells, index)
            axes.errorbar(x, _column(cells, name), _interval(cells, name), label=label, **style)
            for limit, text, dashes in (
                ("cost_limit", "limit", "--"),
                ("tp1_cost_limit", "TP1 limit", ":"),
            ):
                y = _column(cells, limit)
                if name == "average_cost" and np.isfinite(y).any() and y.tobytes() not in drawn:
                    drawn.add(y.tobytes())
                    axes.plot(
                        x, y, color=BLACK, linestyle=dashes, marker="_", linewidth=1, label=text
                    )
        axes.set(ylabel=LABELS[name])
        _fit_scale(axes, _column(sweep.cells, name))
        _name_x_axis(axes, sweep, key)
    return _with_legend(figure)


def _placed(
    sweep: Sweep, key: str, cells: list[Cell], line: int
) -> tuple[list[Any], dict[str, Any]]:
    """A line's places along the axis of a key, and its style."""
    values = sweep.summary["vary"].get(key, [""])
    places = [cell["settings"].get(key, "") for cell in cells]
    if _numeric(values):
        return places, _style(line)
    return [values.index(place) for place in places], _style(line) | {"linestyle": "none"}


def _name_x_axis(axes: Axes, sweep: Sweep, key: str) -> None:
    values = sweep.summary["vary"].get(key, [""])
    axes.set(xlabel=key or "The only cell")
    if not _numeric(values):
        labels = tables.Labels({key: values})
        names = [_plain(labels.of(key, value)) for value in values]
        if sum(map(len, names)) > 25:
            axes.set_xticks(range(len(values)), names, rotation=30, ha="right")
        else:
            axes.set_xticks(range(len(values)), names)
        axes.set_xlim(-0.5, len(values) - 0.5)
    elif min(values) > 0 and max(values) >= 100 * min(values):
        axes.set_xscale("log")


def _trade_figure(sweep: Sweep, key: str) -> Figure:
    lines, labels = _lines(sweep, key), tables.Labels(sweep.summary["vary"])
    figure = _figure(4, len(lines))
    axes = figure.subplots()
    for index, (label, cells) in enumerate(lines.items()):
        x, y = _column(cells, "packets_sent"), _column(cells, "average_cost")
        axes.errorbar(
            x,
            y,
            _interval(cells, "average_cost"),
            _interval(cells, "packets_sent"),
            label=label,
            **_style(index),
        )
        for cell, place in zip(
            cells if key and len(sweep.cells) <= 12 else (), zip(x, y, strict=True), strict=False
        ):
            axes.annotate(
                _plain(labels.of(key, cell["settings"][key])),
                place,
                (5, 4),
                textcoords="offset points",
                fontsize=8,
            )
    axes.set(
        xlabel=LABELS["packets_sent"],
        ylabel=LABELS["average_cost"],
        title=f"Each line varies {key}" * bool(key),
    )
    _fit_scale(axes, _column(sweep.cells, "average_cost"))
    return _with_legend(figure)


def _steps_figure(sweep: Sweep) -> Figure:
    cells, labels = sweep.cells[:_MOST_LINES], tables.Labels(sweep.summary["vary"])
    figure = _figure(4, len(cells))
    axes = figure.subplots()
    for index, cell in enumerate(cells):
        starts = np.arange(0, cell["steps"], -(-cell["steps"] // _MOST_POINTS))
        peaks = np.maximum.reduceat(sweep.mean_square[index, : cell["steps"]], starts)
        dashes = ("-", "--", ":")[index // len(COLOURS)]
        label = _label(sweep, labels, cell, "")
        if cell["diverged"]:
            label += f": {tables.diverged_text(cell)} diverged"
        axes.plot(starts, peaks, linestyle=dashes, linewidth=1, label=label)
    axes.set(xlabel="Step", ylabel="Mean of |x|²")
    _fit_scale(axes, sweep.mean_square[: len(cells)])
    return _with_legend(figure)


def _lines(sweep: Sweep, key: str) -> dict[str, list[Cell]]:
    lines, labels = defaultdict(list), tables.Labels(sweep.summary["vary"])
    ordered = key and _numeric(sweep.summary["vary"][key])
    for cell in sorted(sweep.cells, key=lambda cell: cell["settings"][key] if ordered else 0):
        lines[_label(sweep, labels, cell, key)].append(cell)
    return dict(list(lines.items())[:_MOST_LINES])


def _label(sweep: Sweep, labels: tables.Labels, cell: Cell, without: str) -> str:
    vary = sweep.summary["vary"]
    keys = {
        key: short
        for key, short in tables.short_keys(vary).items()
        if key != without and len(vary[key]) > 1
    }
    parts = (f"{short} {labels.of(key, cell['settings'][key])}" for key, short in keys.items())
    return _plain(", ".join(parts)) or "simulated"


def _plain(text: str) -> str:
    return text.replace("$", r"\$")  # or matplotlib would read it as mathematics


def _numeric(values: list[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _column(cells: list[Cell], name: str) -> Array:
    """A diverged cell's means would flatten all the others, so only its limits are drawn."""
    values = np.array([cell.get(name) for cell in cells], float)
    if not name.endswith("limit"):
        values[[cell["diverged"] > 0 for cell in cells]] = np.nan
    return values


def _interval(cells: list[Cell], name: str) -> Array:
    return np.nan_to_num(t_factor(cells[0]["paths"]) * _column(cells, f"{name}_stderr"))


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
    positive = values[np.isfinite(values)]
    if positive.size and positive.min() > 0 and positive.max() > 30 * positive.min():
        axes.set_yscale("log")


def _figure(height: float, labels: int) -> Figure:
    return Figure(figsize=(10, height + 0.1 * labels), layout="constrained")


def _with_legend(figure: Figure) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    columns = max(1, min(len(entries), 135 // (10 + max(map(len, entries)))))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)
    return figure
