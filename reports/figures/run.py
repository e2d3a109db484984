"""The figure of a run: a panel for each signal, then the cost, then what the links did."""

import math
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import NullLocator

from lossyloop.plant.model import Array
from lossyloop.readers.phrases import counted
from lossyloop.reports.figures.stack import LIMIT_STYLE, Panel, Stack
from lossyloop.reports.figures.strips import strip_panel
from lossyloop.reports.figures.style import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    ORANGE,
    PALE,
    PURPLE,
    SKY,
    VERMILION,
    set_scale,
    tick_text,
    time_scale,
)
from lossyloop.reports.runs.bins import Bins, CommandBins, Outages, Span, Trace
from lossyloop.reports.runs.effects import DELAY_LABEL
from lossyloop.reports.runs.panels import InputPanel, Limits
from lossyloop.reports.wording import number

_SERIES: dict[str, dict[str, Any]] = {
    "true": {"color": BLUE, "zorder": 3},
    "estimate": {"color": ORANGE, "zorder": 2},
    "setpoint": {"color": GREEN, "zorder": 2.5, "linewidth": 1.6},
    "commanded": {"color": ORANGE, "zorder": 2},
    "applied": {"color": BLUE, "zorder": 3},
}
_OUTAGE_COLOURS = {"command": GREY, "sensor": PURPLE}


def run_figure(
    bins: Bins, traces: list[Trace], dt: float | None, bound: float, *, diverged: bool
) -> Stack:
    """`bound` is the lower bound on the cost."""
    unit, step = time_scale(bins.edges[-1], dt)
    drawing = _Drawing(bins, step)
    panels = [
        Panel(each.panel.signal.label, partial(drawing.signal, trace=each, diverged=diverged))
        for each in traces
    ]
    panels.append(Panel("Cost", partial(drawing.cost, bound=bound)))
    if len(bins.commands) <= len(COLOURS):
        if any(np.isfinite(link.delays.high).any() for link in bins.commands):
            panels.append(Panel(DELAY_LABEL, drawing.delays))
        if oldest := max(np.nan_to_num(link.ages.high).max() for link in bins.commands):
            age_unit, age_step = time_scale(oldest, dt)
            draw = partial(drawing.ages, step=age_step)
            panels.append(Panel(f"Age of the applied plan [{age_unit}]", draw))
    times = drawing.times
    for title, links, colours in (
        ("Command packets", bins.fates, (BLUE, VERMILION, PALE, GREY, SKY)),
        ("Input from", bins.sources, (BLUE, SKY, PALE)),
        ("Measurements", bins.measurements, (BLUE, PALE)),
    ):
        if links:
            panels.append(strip_panel(title, links, colours, times))
    return Stack(panels, (-0.005 * times[-1], times[-1]), f"Time [{unit}]" if dt else "Step")


class _Drawing:
    def __init__(self, bins: Bins, step: float) -> None:
        """`step` is its length on the axis of time."""
        self._bins, self._step = bins, step
        self._is_binned = bins.width > 1
        self.times: Array = bins.edges * step

    def signal(self, axes: Axes, trace: Trace, diverged: bool) -> None:
        panel, link = trace.panel, None
        if isinstance(panel, InputPanel):
            link = self._bins.command_link_of(panel.place)
        for name, span in trace.series.items():
            times = self._change_times(link) if link and name == "applied" else self.times
            is_held = name not in ("true", "estimate")
            self._span(axes, span, times, is_held, label=name, **_SERIES[name])
        if panel.target is not None:
            axes.axhline(panel.target, label="target", **_SERIES["setpoint"] | {"linewidth": 1})
        _draw_limits(axes, trace)
        if trace.crossings:
            _mark_crossings(axes, trace, self.times)
        if diverged and "true" in trace.series:
            _compress(axes, trace)
        self._shade(axes, self._bins.outages(link))

    def cost(self, axes: Axes, bound: float) -> None:
        bins, times = self._bins, self.times
        each = bins.costs / np.diff(bins.edges)
        so_far = np.cumsum(bins.costs) / bins.edges[1:]
        label = f"mean of {bins.width:,} steps" if self._is_binned else "each step"
        axes.plot(times[1:], each, color=SKY, linewidth=0.7, label=label)
        axes.plot(times[1:], so_far, color=BLUE, linewidth=1.4, label="mean so far")
        if math.isfinite(bound):
            axes.axhline(bound, label=f"lower bound {number(bound)}", **LIMIT_STYLE)
        levels = np.append(so_far, bound)
        levels = levels[np.isfinite(levels) & (levels > 0)]
        if levels.size:
            set_scale(axes, "y", 1.3, log=True)
            axes.set_ylim(levels.min() / 12, 3 * max(levels.max(), each[np.isfinite(each)].max()))
        self._shade(axes, bins.outages())

    def delays(self, axes: Axes) -> None:
        for link, colour in zip(self._bins.commands, COLOURS, strict=False):
            style: dict[str, Any] = {"color": colour, "label": link.name or "of each new command"}
            if self._is_binned:
                self._span(axes, link.delays, self.times, True, **style)
            else:
                times = self._change_times(link)[:-1]
                axes.plot(times, link.delays.low, ".", markersize=2.5, **style)
        _start_at_zero(axes)
        self._shade(axes, self._bins.outages())

    def ages(self, axes: Axes, step: float) -> None:
        links = self._bins.commands
        for link, colour in zip(links, COLOURS, strict=False):
            label = link.name or "since it was sent"
            self._span(axes, link.ages.scaled(step), self.times, True, color=colour, label=label)
        if any(np.isnan(link.ages.low).any() for link in links):
            axes.plot([], [], linestyle="none", label="gap: no plan")
        _start_at_zero(axes)
        self._shade(axes, self._bins.outages())

    def _change_times(self, link: CommandBins) -> Array:
        """Under exact timing, an input takes effect within its step or the next."""
        times = self.times
        if self._is_binned:
            return times
        changes = times[:-1] + np.nan_to_num(link.changes.low) * np.diff(times)
        return np.asarray(np.minimum(np.append(changes, times[-1]), times[-1]))

    def _span(self, axes: Axes, span: Span, times: Array, is_held: bool, **style: Any) -> None:
        style = {"linewidth": 0.9} | style
        if self._is_binned:
            low, high = np.append(span.low, span.low[-1]), np.append(span.high, span.high[-1])
            axes.fill_between(times, low, high, step="post", alpha=0.85, **style)
        elif is_held:
            # Each step has both of its ends, so that one between two gaps still shows.
            axes.plot(np.repeat(times, 2)[1:-1], np.repeat(span.low, 2), **style)
        else:
            axes.plot(times[:-1], span.low, marker="." if len(span.low) == 1 else "", **style)

    def _shade(self, axes: Axes, outages: dict[str, Outages]) -> None:
        """Each kind of outage is named in the key of the first panel that has it."""
        named = {each.get_gid() for other in axes.figure.axes for each in other.collections}
        for kind, found in outages.items():
            spans = self._step * np.column_stack([found.starts, found.ends])
            if boxes := [[(start, 0), (start, 1), (end, 1), (end, 0)] for start, end in spans]:
                shade = PolyCollection(boxes, transform=axes.get_xaxis_transform(), gid=kind)
                # The edge keeps a short outage in sight in a long run.
                shade.set(color=_OUTAGE_COLOURS[kind], alpha=0.25, linewidth=0.4, zorder=0)
                shade.set_label(None if kind in named else f"{kind} outage")
                axes.add_collection(shade, autolim=False)


def _start_at_zero(axes: Axes) -> None:
    top = axes.dataLim.y1 or 1.0
    axes.set_ylim(-0.06 * top, 1.1 * top)


def _draw_limits(axes: Axes, trace: Trace) -> None:
    """A limit far from the signal would flatten it, so it is only named."""
    values = np.concatenate([[span.low, span.high] for span in trace.series.values()], axis=None)
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    reach = high - low
    limits = [each for each in trace.panel.limits if math.isfinite(each)]
    near = [each for each in limits if low - reach <= each <= high + reach]
    for each in near:
        axes.axhline(each, **LIMIT_STYLE)
    if not limits:
        return
    word = "limit" if "true" in trace.series else "bound"
    label = f"{word} {_limits_text(trace.panel.limits)}"
    axes.plot([], [], label=label if near else f"{label} (off the scale)", **LIMIT_STYLE)


def _limits_text(limits: Limits) -> str:
    lower, upper = limits
    if lower == -upper:
        return f"±{upper:.4g}"
    if math.isinf(lower):
        return f"≤ {upper:.4g}"
    if math.isinf(upper):
        return f"≥ {lower:.4g}"
    return f"{lower:.4g} to {upper:.4g}"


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
    """A logarithmic scale beyond the limits and the early motion, so that the fall still shows."""
    span = trace.series["true"]
    sizes = np.fmax(abs(span.low), abs(span.high))
    sizes = sizes[sizes > 0]
    if not sizes.size:
        return
    limits = [abs(each) for each in trace.panel.limits if math.isfinite(each)]
    usual = max([10.0 ** math.ceil(math.log10(np.quantile(sizes, 0.1))), *limits])
    largest = 10.0 ** math.ceil(math.log10(sizes.max()))
    decades = round(math.log10(largest / usual))
    if decades < 3:
        return
    axes.set_yscale("symlog", linthresh=usual, linscale=decades)
    axes.set_ylim(-largest, largest)
    axes.set_yticks([-largest, -usual, 0, usual, largest])
    axes.yaxis.set_major_formatter(tick_text)
    axes.yaxis.set_minor_locator(NullLocator())
