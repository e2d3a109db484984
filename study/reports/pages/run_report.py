"""The report of one run. Steps are gathered into bins, so its size does not grow with the run."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from lossyloop.launch.record.results import Run, step_chunks
from lossyloop.plant.model import Array
from lossyloop.study.reports.pages.page import (
    BLACK,
    BLUE,
    COLOURS,
    ORANGE,
    SKY,
    VERMILION,
    report_page,
)
from lossyloop.study.reports.run_text import metric_facts, overrun_reasons
from lossyloop.study.reports.wording import verdict

_MOST_SINGLE_STEPS = 1000
_BINS = 250
_MOST_STATES = 8
_MOST_INPUTS = 6
_FATES = {"delivered": BLUE, "from the buffer": SKY, "lost": VERMILION, "silent": "#DDDDDD"}


@dataclass(frozen=True, eq=False)
class _Bins:
    edges: Array
    low: Array  # (bin, column): the states, then the commands, then the applied inputs
    high: Array
    fates: Array  # (bin, fate): counts

    @property
    def width(self) -> int:
        return int(self.edges[1])


def write_run_report(run: Run, folder: Path) -> None:
    scenario = run.scenario
    summary = run.summary
    with report_page(folder, f"Run of {scenario.name}") as page:
        reasons = scenario.reasons + overrun_reasons(summary)
        page.text(f"Stability is {verdict(reasons)}.", good=not reasons)
        if summary["status"] != "completed":
            page.text(f"Status: {summary['status']}. {summary['reason']}", good=False)
        if summary["steps"]:
            bins = _gather(run, folder)
            page.figure("run", _draw(run, bins), "States, inputs and the fate of each step")
            if bins.width > 1:
                page.text(f"Bands span the least and greatest value in each {bins.width:,} steps.")
            page.table(
                ["Steps", *_FATES],
                [[f"{count:,.0f}" for count in (summary["steps"], *bins.fates.sum(axis=0))]],
            )
        page.heading("Metrics")
        page.table([], metric_facts(summary))
        toml = scenario.to_toml()
        page.listing("Scenario", toml if len(toml) < 100_000 else "It is long: see scenario.toml.")


def _gather(run: Run, folder: Path) -> _Bins:
    steps = run.summary["steps"]
    model = run.scenario.plant
    width = 1 if steps <= _MOST_SINGLE_STEPS else math.ceil(steps / _BINS)
    edges = np.append(np.arange(0, steps, width), steps)
    low = np.full((len(edges) - 1, model.states + 2 * model.inputs), np.nan)
    high = low.copy()
    fates = np.zeros((len(edges) - 1, len(_FATES)))
    for chunk in step_chunks(run.scenario, folder):
        bin_of_step = np.clip(chunk["step"] // width, 0, len(fates) - 1)
        starts = np.flatnonzero(np.diff(bin_of_step, prepend=-1))
        values = np.hstack([chunk["x"], chunk["command"], chunk["applied"]])
        touched = bin_of_step[starts]
        low[touched] = np.fmin(low[touched], np.fmin.reduceat(values, starts))
        high[touched] = np.fmax(high[touched], np.fmax.reduceat(values, starts))
        for column, happened in enumerate(_fates_of(chunk)):
            np.add.at(fates[:, column], bin_of_step[happened], 1)
    return _Bins(edges.astype(float), low, high, fates)


def _fates_of(steps: NDArray[np.void]) -> list[NDArray[np.bool_]]:
    """Which steps met each fate, in the order of _FATES."""
    sent = steps["sent"] > 0
    delivered = steps["source"] == "packet"
    from_buffer = (steps["source"] == "buffer") & (sent | steps["applied"].any(axis=1))
    neither = ~delivered & ~from_buffer
    lost = neither & sent
    silent = neither & ~sent
    return [delivered, from_buffer, lost, silent]


def _draw(run: Run, bins: _Bins) -> Figure:
    model = run.scenario.plant
    inputs = min(model.inputs, _MOST_INPUTS)
    heights = [2.4, *[1.5] * inputs, 0.75]
    height = sum(heights) + 0.9
    figure = Figure(figsize=(10, height))
    # Fixed margins, since an automatic layout would double the time that this takes.
    margins = {
        "left": 0.085,
        "right": 0.82,
        "top": 1 - 0.25 / height,
        "bottom": 0.5 / height,
        "hspace": 0.16,
    }
    top, *middle, strip = figure.subplots(
        len(heights), sharex=True, height_ratios=heights, gridspec_kw=margins
    )

    reach = np.fmax(abs(bins.low), abs(bins.high))[:, : model.states].max(axis=0)
    shown = np.sort(np.argsort(-reach)[:_MOST_STATES])
    for colour, state in zip(COLOURS, shown, strict=False):
        _trace(top, bins, state, colour, f"x{state + 1}", held=False)
    top.set_ylabel(
        "State"
        if len(shown) == model.states
        else f"The {len(shown)} largest of {model.states} states"
    )

    for index, axes in enumerate(middle):
        _trace(axes, bins, model.states + index, ORANGE, "commanded", held=True, width=2)
        _trace(axes, bins, model.states + model.inputs + index, BLUE, "applied", held=True)
        for sign, label in ((1, "bound"), (-1, None)):
            axes.axhline(
                sign * model.u_max[index], color=BLACK, linestyle="--", linewidth=0.8, label=label
            )
        of_all = f" of {model.inputs}" if inputs < model.inputs else ""
        axes.set_ylabel(f"Input {index + 1}{of_all}")

    shares = np.cumsum(bins.fates, axis=1) / np.maximum(bins.fates.sum(axis=1, keepdims=True), 1)
    below = np.zeros(len(shares))
    for (fate, colour), above in zip(_FATES.items(), shares.T, strict=True):
        _band(strip, bins, below, above, color=colour, label=fate)
        below = above
    strip.set(xlabel="Step", xlim=(-0.005 * bins.edges[-1], bins.edges[-1]), ylim=(0, 1))
    if bins.width > 1:
        strip.set(ylabel="Share", yticks=[0, 1])
    else:
        strip.set(ylabel="Packet", yticks=[])
    strip.ticklabel_format(axis="x", style="plain")
    for axes in (top, middle[0], strip):
        axes.legend(loc="center left", bbox_to_anchor=(1.005, 0.5), labelspacing=0.3)
    return figure


def _trace(
    axes: Axes, bins: _Bins, column: int, colour: str, label: str, *, held: bool, width: float = 0.9
) -> None:
    low = bins.low[:, column]
    high = bins.high[:, column]
    if bins.width > 1:
        _band(axes, bins, low, high, color=colour, label=label, alpha=1 if held else 0.5)
    elif held:
        axes.plot(
            bins.edges,
            np.append(low, low[-1]),
            drawstyle="steps-post",
            color=colour,
            label=label,
            linewidth=width,
        )
    else:
        axes.plot(bins.edges[:-1], low, color=colour, label=label, linewidth=width)


def _band(
    axes: Axes, bins: _Bins, low: Array, high: Array, *, color: str, label: str, alpha: float = 1
) -> None:
    bottom = np.append(low, low[-1])
    top = np.append(high, high[-1])
    axes.fill_between(
        bins.edges, bottom, top, step="post", linewidth=0, color=color, label=label, alpha=alpha
    )
