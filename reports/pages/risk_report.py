"""The report of a risk study: its figures, and the last steps of a typical failure."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lossyloop.plant.model import Array, LinearPlant
from lossyloop.reports.pages.page import BLACK, BLUE, GREEN, GREY, VERMILION, report_page
from lossyloop.reports.risks import text as risk_text
from lossyloop.study.risks.store import StoredRisk
from lossyloop.study.risks.traces import FailureTrace

_MOST_STATES, _MOST_INPUTS = 4, 3
_FEWEST_STEPS = 40  # that are shown, if so many were traced
_LINKS = ("Commands", "Measurements")


def write_risk_report(stored: StoredRisk, folder: Path) -> None:
    scenario, found, trace = stored
    with report_page(folder, f"Risk of {found.scenario}") as page:
        if warning := risk_text.convergence_text(found):
            page.text(warning, good=False)
        page.table([], risk_text.risk_facts(found))
        for remark in (*risk_text.remarks(found), risk_text.effort_text(found)):
            page.text(remark)
        if cases := risk_text.case_facts(found):
            page.heading("Cases")
            page.table(["Case", "Mean time to failure"], cases)
        if trace is not None:
            page.heading("How it fails")
            page.text(risk_text.failure_text(found))
            figure = _draw(scenario.plant, trace)
            page.figure("failure", figure, "The packets, inputs and states before a failure")
            page.text("Dashed lines are bounds and limits. The longest outage is shaded.")
        page.scenario(scenario.to_toml())


def _draw(plant: LinearPlant, trace: FailureTrace) -> Figure:
    assert plant.limits is not None
    states, inputs = _telling_states(plant, trace), range(min(plant.inputs, _MOST_INPUTS))
    heights = [0.35 + 0.3 * trace.missed.shape[1], *[1.3] * (len(inputs) + len(states))]
    figure = Figure(figsize=(10, sum(heights) + 0.7), layout="constrained")
    strip, *panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    times = np.arange(-len(trace.applied), 1, dtype=np.float64) * (plant.dt or 1)
    start, end = _longest_outage(trace)
    first = _first_shown(plant, trace, start)
    _draw_packets(strip, trace, times)
    for index, axes in zip(inputs, panels, strict=False):
        axes.stairs(trace.applied[first:, index], times[first:], baseline=None, color=GREEN, lw=1.5)
        _mark(axes, plant.u_min[index], plant.u_max[index])
        axes.set_ylabel(plant.input_signals[index].label, parse_math=False)
    for index, axes in zip(states, panels[len(inputs) :], strict=True):
        axes.plot(times[first:], trace.states[first:, index], color=BLUE)
        _mark(axes, plant.limits.lower[index], plant.limits.upper[index])
        axes.set_ylabel(plant.state_signals[index].label, parse_math=False)
    for axes in panels if end > start else ():
        axes.axvspan(times[start], times[end], color=VERMILION, alpha=0.1, linewidth=0)
    label = "Time until the failure [s]" if plant.dt else "Steps until the failure"
    panels[-1].set(xlabel=label, xlim=(times[first], -0.01 * times[first]))
    figure.align_ylabels()
    return figure


def _draw_packets(axes: Axes, trace: FailureTrace, times: Array) -> None:
    links = trace.missed.shape[1]
    for link, missed in enumerate(trace.missed.T):
        silent = ~trace.sent if link == 0 else np.zeros_like(missed)
        outcomes = [("delivered", BLUE, ~missed & ~silent), ("lost", VERMILION, missed)]
        if (silent & ~missed).any():
            outcomes.append(("silent", GREY, silent & ~missed))
        for name, colour, chosen in outcomes:
            bars = [(time, times[1] - times[0]) for time in times[:-1][chosen]]
            label = name if link == 0 else None
            axes.broken_barh(bars, (link - 0.4, 0.8), color=colour, linewidth=0, label=label)
    axes.set_yticks(range(links), _LINKS[:links])
    axes.invert_yaxis()
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0)


def _mark(axes: Axes, lower: float, upper: float) -> None:
    """A bound that is far away would flatten the curve, and is left out."""
    bottom, top = axes.get_ylim()
    reach = 3 * (top - bottom)
    for bound in (lower, upper):
        if bottom - reach <= bound <= top + reach:
            axes.axhline(bound, color=BLACK, linestyle="--", linewidth=0.8)


def _shares(plant: LinearPlant, trace: FailureTrace) -> Array:
    """(step, state): how much of the way from the first state to a limit has been gone."""
    assert plant.limits is not None
    moved = trace.states - trace.states[0]
    limits = np.where(moved > 0, plant.limits.upper, plant.limits.lower)
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num(moved / (limits - trace.states[0])))


def _telling_states(plant: LinearPlant, trace: FailureTrace) -> list[int]:
    """Those that end nearest to their limits, the nearest first."""
    order = np.argsort(-_shares(plant, trace)[-1], kind="stable")
    return [int(index) for index in order[:_MOST_STATES]]


def _longest_outage(trace: FailureTrace) -> tuple[int, int]:
    """Its first step, and the one after its last. The latest, of several that are as long."""
    length = max(trace.outages)
    if not length:
        return len(trace.missed), len(trace.missed)
    runs = np.lib.stride_tricks.sliding_window_view(trace.missed, length, axis=0)
    start = int(np.flatnonzero((runs.sum(axis=2) == length).any(axis=1))[-1])
    return start, start + length


def _first_shown(plant: LinearPlant, trace: FailureTrace, outage_start: int) -> int:
    """Somewhat before the outage, and before the state sets off for its limit."""
    calm = np.flatnonzero(_shares(plant, trace).max(axis=1) < 0.1)
    steps = len(trace.applied)
    eventful = steps - min(outage_start, int(calm.max(initial=0)))
    return max(steps - max(round(1.4 * eventful), _FEWEST_STEPS), 0)
