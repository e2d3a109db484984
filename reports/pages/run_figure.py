"""The figure of a run: a panel for each signal, then the cost, then what the links did."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from lossyloop.plant.model import Array
from lossyloop.plant.signals import Signal
from lossyloop.readers.phrases import counted
from lossyloop.reports.pages.page import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
)
from lossyloop.reports.runs.bins import Bins, Outages, Span, Trace
from lossyloop.reports.runs.effects import DELAY_LABEL
from lossyloop.reports.runs.panels import Limits
from lossyloop.reports.wording import number

_PALE = "#DDDDDD"
_SERIES: dict[str, dict[str, Any]] = {
    "true": {"color": BLUE, "zorder": 3},
    "estimate": {"color": ORANGE, "zorder": 2},
    "setpoint": {"color": GREEN, "zorder": 2.5, "linewidth": 1.6},
    "commanded": {"color": ORANGE, "zorder": 2},
    "applied": {"color": BLUE, "zorder": 3},
}
_STRIP_COLOURS = {
    "Command packets": (BLUE, VERMILION, _PALE, GREY),
    "Input from": (BLUE, SKY, _PALE),
    "Measurements": (BLUE, _PALE),
}
_OUTAGE_COLOURS = {"command": GREY, "sensor": PURPLE}
_LIMIT_STYLE: dict[str, Any] = {"color": BLACK, "linestyle": "--", "linewidth": 0.8}
_KEY_STYLE: dict[str, Any] = {
    "fontsize": 8,
    "labelspacing": 0.2,
    "handlelength": 1.5,
    "borderpad": 0,
    "borderaxespad": 0.3,
}

# In inches. They are fixed, since an automatic layout would double the time that this takes.
_WIDTH, _LEFT, _RIGHT = 10.0, 0.95, 1.95
_TOP, _BOTTOM, _GAP = 0.36, 0.5, 0.3
_PANEL, _STRIP = 0.95, 0.36
_PANELS_PER_TIME_AXIS = 6
_TICK_LABELS = 0.17
_LONGEST_LIMITS = 17  # characters on one line of a key


def run_figure(
    bins: Bins, traces: list[Trace], dt: float | None, limit: float, *, diverged: bool
) -> Figure:
    """`limit` is the least possible cost."""
    times = bins.edges * (dt or 1.0)
    strips = bins.strips
    has_ages = bool((bins.ages.high > 0).any())
    has_delays = bool(np.isfinite(bins.delays.high).any())
    panels = len(traces) + 1 + has_ages + has_delays
    figure = _stack([_PANEL] * panels + [_STRIP] * len(strips))
    remaining = iter(figure.axes)
    for trace in traces:
        _draw_signal(next(remaining), trace, bins, times, diverged=diverged)
    _draw_cost(next(remaining), bins, times, limit)
    if has_delays:
        _draw_delays(next(remaining), bins, times)
    if has_ages:
        _draw_ages(next(remaining), bins, times, dt)
    for title, counts in strips.items():
        _draw_strip(next(remaining), title, counts, times)
    outages = bins.outages
    for axes in figure.axes[:panels]:
        _add_key(axes)
        _shade(axes, outages, dt or 1.0)
    shades = [each for each in figure.axes[0].collections if each.get_gid()]
    names = [f"{each.get_gid()} outage" for each in shades]
    corner = (1 - _RIGHT / _WIDTH + 0.004, 1)
    figure.legend(shades, names, loc="upper left", bbox_to_anchor=corner, **_KEY_STYLE)
    for axes in figure.axes:
        axes.set_xlim(-0.005 * times[-1], times[-1])
        axes.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10], integer=not dt))
        axes.xaxis.set_major_formatter(FuncFormatter(_tick_text))
    figure.axes[-1].set_xlabel("Time [s]" if dt else "Step")
    return figure


def _stack(heights: list[float]) -> Figure:
    """Panels from the top down. Some repeat the time, so that it is never far to look."""
    last = len(heights) - 1
    has_times = [
        place == last or ((place + 1) % _PANELS_PER_TIME_AXIS == 0 and heights[place] == _PANEL)
        for place in range(len(heights))
    ]
    total = _TOP + sum(heights) + _GAP * last + _TICK_LABELS * (sum(has_times) - 1) + _BOTTOM
    figure = Figure(figsize=(_WIDTH, total))
    top = total - _TOP
    for height, is_labelled in zip(heights, has_times, strict=True):
        bottom = top - height
        box = (_LEFT / _WIDTH, bottom / total, 1 - (_LEFT + _RIGHT) / _WIDTH, height / total)
        figure.add_axes(box).tick_params(labelbottom=is_labelled, labelsize=8, length=2.5)
        top = bottom - _GAP - (_TICK_LABELS if is_labelled else 0)
    return figure


def _draw_signal(axes: Axes, trace: Trace, bins: Bins, times: Array, *, diverged: bool) -> None:
    is_binned = bins.width > 1
    for name, span in trace.series.items():
        is_held = name not in ("true", "estimate")
        edges = _change_times(bins, times) if name == "applied" and not is_binned else times
        _draw_span(axes, span, edges, is_binned, is_held, label=name, **_SERIES[name])
    values = np.concatenate([[span.low, span.high] for span in trace.series.values()], axis=None)
    _draw_limits(axes, trace, values[np.isfinite(values)])
    if trace.crossings:
        _mark_crossings(axes, trace, times)
    _set_title(axes, trace.panel.signal)
    _set_ticks(axes)
    if diverged and "true" in trace.series:
        _compress(axes, trace)


def _change_times(bins: Bins, times: Array) -> Array:
    """Under exact timing, an input takes effect within its step or the next."""
    changes = times[:-1] + np.nan_to_num(bins.changes.low) * np.diff(times)
    return np.asarray(np.minimum(np.append(changes, times[-1]), times[-1]))


def _draw_span(
    axes: Axes, span: Span, times: Array, is_binned: bool, is_held: bool, **style: Any
) -> None:
    style = {"linewidth": 0.9} | style
    low, high = np.append(span.low, span.low[-1]), np.append(span.high, span.high[-1])
    if is_binned:
        axes.fill_between(times, low, high, step="post", alpha=0.85, **style)
    elif is_held:
        # Each step has both of its ends, so that one between two gaps still shows.
        axes.plot(np.repeat(times, 2)[1:-1], np.repeat(span.low, 2), **style)
    else:
        axes.plot(times[:-1], span.low, marker="." if len(span.low) == 1 else "", **style)


def _draw_limits(axes: Axes, trace: Trace, values: Array) -> None:
    """A limit far from the signal would flatten it, so it is only named."""
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    reach = high - low
    limits = [each for each in trace.panel.limits if math.isfinite(each)]
    near = [each for each in limits if low - reach <= each <= high + reach]
    for each in near:
        axes.axhline(each, **_LIMIT_STYLE)
    if not limits:
        return
    word = "limit" if "true" in trace.series else "bound"
    label = f"{word} {_limits_text(trace.panel.limits)}"
    axes.plot([], [], label=label if near else f"{label}\n(off the scale)", **_LIMIT_STYLE)


def _limits_text(limits: Limits) -> str:
    lower, upper = limits
    if lower == -upper:
        return f"±{upper:.4g}"
    if math.isinf(lower):
        return f"≤ {upper:.4g}"
    if math.isinf(upper):
        return f"≥ {lower:.4g}"
    text = f"{lower:.4g} to {upper:.4g}"
    return text if len(text) <= _LONGEST_LIMITS else text.replace(" ", "\n", 1)


def _mark_crossings(axes: Axes, trace: Trace, times: Array) -> None:
    span = trace.series["true"]
    is_below = span.low < trace.panel.limits.lower
    is_above = span.high > trace.panel.limits.upper
    axes.plot(
        np.append(times[:-1][is_below], times[:-1][is_above]),
        np.append(span.low[is_below], span.high[is_above]),
        linestyle="none",
        marker="o",
        markersize=2.5,
        color=VERMILION,
        zorder=4,
        label=f"beyond it: {counted(trace.crossings, 'step')}",
    )


def _compress(axes: Axes, trace: Trace) -> None:
    """A logarithmic scale beyond the early motion, so that the start of a runaway still shows."""
    span = trace.series["true"]
    sizes = np.fmax(abs(span.low), abs(span.high))
    sizes = sizes[sizes > 0]
    if not sizes.size:
        return
    early = math.ceil(math.log10(np.quantile(sizes, 0.1)))
    decades = math.ceil(math.log10(sizes.max())) - early
    if decades < 3:
        return
    usual, largest = 10.0**early, 10.0 ** (early + decades)
    axes.set_yscale("symlog", linthresh=usual, linscale=decades)
    axes.set_ylim(-largest, largest)
    axes.set_yticks([-largest, -usual, 0, usual, largest])
    axes.yaxis.set_major_formatter(FuncFormatter(_tick_text))
    axes.yaxis.set_minor_locator(NullLocator())


def _draw_cost(axes: Axes, bins: Bins, times: Array, limit: float) -> None:
    each = bins.costs / np.diff(bins.edges)
    so_far = np.cumsum(bins.costs) / bins.edges[1:]
    label = "each step" if bins.width == 1 else f"mean of {bins.width:,} steps"
    axes.plot(times[1:], each, color=SKY, linewidth=0.7, label=label)
    axes.plot(times[1:], so_far, color=BLUE, linewidth=1.4, label="mean so far")
    if math.isfinite(limit):
        axes.axhline(limit, label=f"least possible {number(limit)}", **_LIMIT_STYLE)
    _set_title(axes, Signal("Cost"))
    _set_ticks(axes)
    levels = np.append(so_far, limit)
    levels = levels[np.isfinite(levels) & (levels > 0)]
    if levels.size:
        axes.set_yscale("log")
        axes.set_ylim(levels.min() / 12, 3 * max(levels.max(), each[np.isfinite(each)].max()))
        axes.yaxis.set_major_locator(LogLocator(numticks=5))
        axes.yaxis.set_major_formatter(FuncFormatter(_tick_text))
        axes.yaxis.set_minor_locator(NullLocator())


def _draw_delays(axes: Axes, bins: Bins, times: Array) -> None:
    style: dict[str, Any] = {"color": BLUE, "label": "of each new command"}
    if bins.width > 1:
        _draw_span(axes, bins.delays, times, True, True, **style)
    else:
        axes.plot(_change_times(bins, times)[:-1], bins.delays.low, ".", markersize=2.5, **style)
    longest = np.nanmax(bins.delays.high) or 1.0
    axes.set_ylim(-0.06 * longest, 1.1 * longest)
    _set_title(axes, Signal(DELAY_LABEL))
    _set_ticks(axes)


def _draw_ages(axes: Axes, bins: Bins, times: Array, dt: float | None) -> None:
    ages = Span(0)
    ages.low, ages.high = bins.ages.low * (dt or 1), bins.ages.high * (dt or 1)
    _draw_span(axes, ages, times, bins.width > 1, True, color=BLUE, label="since it was sent")
    axes.plot([], [], linestyle="none", label="gap: no plan" if np.isnan(ages.low).any() else "_")
    oldest = np.nanmax(ages.high)
    axes.set_ylim(-0.06 * oldest, 1.1 * oldest)
    _set_title(axes, Signal("Age of the applied plan", "s" if dt else "steps"))
    _set_ticks(axes, integer=not dt)


def _draw_strip(axes: Axes, title: str, counts: dict[str, Array], times: Array) -> None:
    """Each bin is split by the shares of its steps."""
    steps = sum(counts.values())
    below = np.zeros(len(times) - 1)
    for (name, count), colour in zip(counts.items(), _STRIP_COLOURS[title], strict=True):
        if not count.any():
            continue
        above = below + count / steps
        axes.fill_between(
            times,
            np.append(below, below[-1]),
            np.append(above, above[-1]),
            step="post",
            linewidth=0,
            color=colour,
            label=f"{name}: {count.sum():,.0f}",
        )
        below = above
    axes.set(ylim=(0, 1), yticks=[])
    axes.spines["left"].set_visible(False)
    _set_title(axes, Signal(title))
    _add_key(axes)


def _shade(axes: Axes, outages: dict[str, Outages], dt: float) -> None:
    for link, found in outages.items():
        boxes = [
            [(start, 0), (start, 1), (end, 1), (end, 0)]
            for start, end in zip(found.starts * dt, found.ends * dt, strict=True)
        ]
        if boxes:
            # The edge keeps a short outage in sight in a long run.
            style: dict[str, Any] = {"color": _OUTAGE_COLOURS[link], "alpha": 0.25, "lw": 0.4}
            shade = PolyCollection(boxes, transform=axes.get_xaxis_transform(), gid=link, **style)
            shade.set_zorder(0)
            axes.add_collection(shade, autolim=False)


def _add_key(axes: Axes) -> None:
    axes.legend(loc="center left", bbox_to_anchor=(1.005, 0.5), **_KEY_STYLE)


def _set_title(axes: Axes, signal: Signal) -> None:
    """A name too long for the panel loses its middle."""
    font = FontProperties(size=9, weight="bold")
    room = 72 * (_WIDTH - _LEFT - _RIGHT) * 0.95  # points
    label = text = " ".join(signal.label.split())
    kept = min(len(label) // 2, 60)
    while text_to_path.get_text_width_height_descent(text, font, ismath=False)[0] > room:
        kept -= 1
        text = f"{label[:kept]}…{label[-kept:]}"
    axes.set_title(text, loc="left", y=1, pad=3, fontproperties=font, parse_math=False)


def _set_ticks(axes: Axes, *, integer: bool = False) -> None:
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], integer=integer))
    axes.yaxis.set_major_formatter(FuncFormatter(_tick_text))


def _tick_text(value: float, _: int) -> str:
    """Whole, since a shared offset or factor would stand where the title does."""
    text = f"{value:z.9g}"
    if abs(value) >= 1e7:
        text = f"{value:.6g}"
    return text.replace("-", "\N{MINUS SIGN}")
