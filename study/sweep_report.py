"""The report of a sweep."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lossyloop.plant.model import Array
from lossyloop.study import sweep_tables as tables
from lossyloop.study.page import BLACK, COLOURS, MARKERS, report_page
from lossyloop.study.statistics import Z_95
from lossyloop.study.store import Sweep
from lossyloop.study.wording import LABELS, verdict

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
        for remark in tables.remarks(sweep):
            page.text(remark, good=False)
        for number, key in enumerate(axes_keys, 1):
            page.heading(f"Metrics against {key}" if key else "Metrics")
            page.figure(
                f"metrics-{number}", _metrics_figure(sweep, key), "Each metric, with 95% intervals"
            )
        page.text(
            f"Bars are 95% intervals. A figure shows at most {_MOST_LINES} lines; "
            "the tables hold all cells."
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


def _metrics_figure(sweep: Sweep, key: str) -> Figure:
    values = sweep.summary["vary"].get(key, [""])
    lines = _lines(sweep, key)
    figure = _figure(7.2, len(lines) + 2)
    for axes, name in zip(figure.subplots(3, 3).flat, LABELS, strict=True):
        drawn = set()
        for index, (label, cells) in enumerate(lines.items()):
            places = [cell["settings"].get(key, "") for cell in cells]
            x = places if _numeric(values) else [values.index(place) for place in places]
            style = _style(index) | ({} if _numeric(values) else {"linestyle": "none"})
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
        axes.set(xlabel=key or "The only cell", ylabel=LABELS[name])
        _fit_scale(axes, _column(sweep.cells, name))
        if not _numeric(values):
            names = [_plain(tables.setting_text(value)) for value in values]
            slanted = sum(map(len, names)) > 25
            axes.set_xticks(
                range(len(values)),
                names,
                rotation=30 * slanted,
                ha="right" if slanted else "center",
            )
            axes.set_xlim(-0.5, len(values) - 0.5)
        elif min(values) > 0 and max(values) >= 100 * min(values):
            axes.set_xscale("log")
    return _with_legend(figure)


def _trade_figure(sweep: Sweep, key: str) -> Figure:
    lines = _lines(sweep, key)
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
                _plain(tables.setting_text(cell["settings"][key])),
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
    cells = sweep.cells[:_MOST_LINES]
    figure = _figure(4, len(cells))
    axes = figure.subplots()
    for index, cell in enumerate(cells):
        starts = np.arange(0, cell["steps"], -(-cell["steps"] // _MOST_POINTS))
        peaks = np.maximum.reduceat(sweep.mean_square[index, : cell["steps"]], starts)
        dashes = ("-", "--", ":")[index // len(COLOURS)]
        axes.plot(starts, peaks, linestyle=dashes, linewidth=1, label=_label(sweep, cell, ""))
    axes.set(xlabel="Step", ylabel="Mean of |x|²")
    _fit_scale(axes, sweep.mean_square[: len(cells)])
    return _with_legend(figure)


def _lines(sweep: Sweep, key: str) -> dict[str, list[Cell]]:
    lines = defaultdict(list)
    ordered = key and _numeric(sweep.summary["vary"][key])
    for cell in sorted(sweep.cells, key=lambda cell: cell["settings"][key] if ordered else 0):
        lines[_label(sweep, cell, key)].append(cell)
    return dict(list(lines.items())[:_MOST_LINES])


def _label(sweep: Sweep, cell: Cell, without: str) -> str:
    vary = sweep.summary["vary"]
    keys = {
        key: short
        for key, short in tables.short_keys(vary).items()
        if key != without and len(vary[key]) > 1
    }
    parts = (f"{short} {tables.setting_text(cell['settings'][key])}" for key, short in keys.items())
    return _plain(", ".join(parts)) or "simulated"


def _plain(text: str) -> str:
    return text.replace("$", r"\$")  # or matplotlib would read it as mathematics


def _numeric(values: list[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _column(cells: list[Cell], name: str) -> Array:
    return np.array([cell.get(name) for cell in cells], float)


def _interval(cells: list[Cell], name: str) -> Array:
    return Z_95 * np.nan_to_num(_column(cells, f"{name}_stderr"))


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
