"""The last steps of a failure: the packets, the inputs, and the states that end near a limit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from lossyloop.plant.model import Array, LinearPlant
from lossyloop.reports.figures.stack import LIMIT_STYLE, Panel, Stack
from lossyloop.reports.figures.strips import Counts, strip_panel
from lossyloop.reports.figures.style import BLUE, GREEN, PALE, VERMILION, time_scale
from lossyloop.study.risks.traces import FailureTrace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STATES, _MOST_INPUTS = 4, 3
_FEWEST_STEPS = 40  # that are shown, if so many were traced


def failure_figure(plant: LinearPlant, trace: FailureTrace, links: Sequence[str]) -> Stack:
    """`links` name the columns of `trace.missed`."""
    assert plant.limits is not None
    start, end = _longest_outage(trace)
    first, steps = _first_shown(plant, trace, start), len(trace.applied)
    unit, step = time_scale(steps - first, plant.dt)
    times = step * np.arange(first - steps, 1, dtype=np.float64)
    draw = partial(_draw_signal, times=times, outage=(step * (start - steps), step * (end - steps)))
    fates = dict(zip(links, _fates(trace, first), strict=True))
    panels = [strip_panel("Packets", fates, (BLUE, VERMILION, PALE), times)]
    for index in range(min(plant.inputs, _MOST_INPUTS)):
        bounds = plant.u_min[index], plant.u_max[index]
        values = partial(draw, values=trace.applied[first:, index], limits=bounds)
        panels.append(Panel(plant.input_signals[index].label, values))
    for index in _telling_states(plant, trace):
        limits = plant.limits.lower[index], plant.limits.upper[index]
        values = partial(draw, values=trace.states[first:, index], limits=limits)
        panels.append(Panel(plant.state_signals[index].label, values))
    label = f"Time until the failure [{unit}]" if plant.dt else "Steps until the failure"
    return Stack(panels, (times[0], -0.01 * times[0]), label)


def _fates(trace: FailureTrace, first: int) -> list[Counts]:
    """For each link. Those of the commands come first, and only they can be silent."""
    missed = trace.missed[first:]
    sent = trace.sent[first:].reshape(len(missed), -1)
    silent = np.zeros_like(missed)
    silent[:, : sent.shape[1]] = ~sent
    outcomes = {"delivered": ~missed & ~silent, "lost": missed, "not sent": silent & ~missed}
    return [
        {name: steps[:, link].astype(float) for name, steps in outcomes.items()}
        for link in range(missed.shape[1])
    ]


def _draw_signal(
    axes: Axes,
    times: Array,
    values: Array,
    limits: tuple[float, float],
    outage: tuple[float, float],
) -> None:
    """An input has a value for each step, and a state one more. A far limit is left out."""
    if len(values) < len(times):
        axes.stairs(values, times, baseline=None, color=GREEN, lw=1.5)
    else:
        axes.plot(times, values, color=BLUE)
    bottom, top = axes.get_ylim()
    reach = 3 * (top - bottom)
    for limit in limits:
        if bottom - reach <= limit <= top + reach:
            axes.axhline(limit, **LIMIT_STYLE)
    axes.axvspan(*outage, color=VERMILION, alpha=0.1, linewidth=0)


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
