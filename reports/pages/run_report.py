"""The report of one run."""

import math
from pathlib import Path

import numpy as np

from lossyloop.launch.record.crossings import crossing_text
from lossyloop.launch.record.results import Run, crossing_of
from lossyloop.launch.record.run_verdict import run_verdict
from lossyloop.readers.phrases import counted
from lossyloop.reports.pages.page import Page, report_page
from lossyloop.reports.pages.run_figure import run_figure
from lossyloop.reports.run_text import metric_facts
from lossyloop.reports.runs.bins import Bins, Outages, Trace
from lossyloop.reports.runs.effects import TIMING_NOTE
from lossyloop.reports.runs.packets import BY_PLAY_NOTE
from lossyloop.reports.runs.panels import input_panels, state_panels
from lossyloop.reports.wording import NO_CONTROLLER, bound_caveat, number, verdict
from lossyloop.study.analysis.lower_bound import lower_bound, non_gaussian_noise

_MOST_STATES = 24
_MOST_INPUTS = 8
_MOST_NAMED = 4  # in a sentence


def write_run_report(run: Run, folder: Path) -> None:
    scenario = run.scenario
    summary = run.summary
    with report_page(folder, f"Run of {scenario.name}") as page:
        if crossing := crossing_of(run):
            page.text(crossing_text(crossing), good=False)
        if summary["status"] != "completed":
            page.text(f"Status: {summary['status']}. {summary['reason']}", good=False)
        found = run_verdict(scenario, summary)
        page.text(f"Stability is {verdict(list(found.reasons))}.", good=found.guaranteed)
        if summary["steps"]:
            _add_steps(page, run, folder)
        page.heading("Metrics")
        page.table([], metric_facts(summary, scenario))
        page.scenario(scenario.to_toml())


def _add_steps(page: Page, run: Run, folder: Path) -> None:
    scenario = run.scenario
    states = state_panels(scenario)
    bins = Bins(run, folder, [*states, *input_panels(scenario)])
    of_states, of_inputs = bins.traces[: len(states)], bins.traces[len(states) :]
    shown = [*_most_telling(of_states, _MOST_STATES), *_most_telling(of_inputs, _MOST_INPUTS)]
    limit = lower_bound(scenario)
    page.text(_cost_text(run, bins, limit))
    if scenario.plant.limits:
        crossed = [trace for trace in of_states if trace.crossings]
        page.text(_crossings_text(crossed, run.summary["steps"]), good=not crossed)
    diverged = bool(run.summary.get("diverged"))
    figure = run_figure(bins, shown, scenario.plant.dt, limit, diverged=diverged)
    page.figure("run", figure, "Each signal, the cost, and what the links did")
    page.text(" ".join(_captions(run, bins, len(bins.traces) - len(shown))))


def _most_telling(traces: list[Trace], most: int) -> list[Trace]:
    """Those with a setpoint or a crossing first, then those with a limit, then the largest."""

    def rank(trace: Trace) -> tuple[bool, bool, float]:
        span = next(iter(trace.series.values()))
        size = float(np.nan_to_num(np.fmax(abs(span.low), abs(span.high))).max())
        is_key = "setpoint" in trace.series or trace.crossings > 0
        return is_key, bool(np.isfinite(trace.panel.limits).any()), size

    chosen = sorted(traces, key=rank, reverse=True)[:most]
    return [trace for trace in traces if trace in chosen]


def _cost_text(run: Run, bins: Bins, limit: float) -> str:
    scenario = run.scenario
    sentences = []
    is_whole = run.summary["status"] == "completed"
    half = len(bins.costs) // 2
    if is_whole:
        late = bins.costs[half:].sum() / (bins.edges[-1] - bins.edges[half])
        later = f", and {number(late)} in the second half of the run" if half else ""
        cost = "The cost, averaged over time," if scenario.is_exact else "The average cost"
        sentences.append(f"{cost} is {number(run.summary['average_cost'])}{later}.")
    if math.isinf(limit):
        return " ".join([*sentences, f"The least possible long-run cost is {NO_CONTROLLER}."])
    sentences.append(
        f"With the scenario's model and links, no controller can expect less than {number(limit)} "
        "once it has settled."
    )
    if scenario.truth or scenario.noise.mean is not None:
        sentences.append("That limit knows of no load, and of no plant other than the model.")
    if is_whole:
        extras = "the start and any change of setpoint" if scenario.reference else "the start"
        sentences.append(f"One run includes {extras}, and may fall on either side by chance.")
    return " ".join([*sentences, bound_caveat(non_gaussian_noise(scenario)) or ""]).strip()


def _crossings_text(crossed: list[Trace], steps: int) -> str:
    if not crossed:
        return "No state crossed its limits."
    worst = sorted(crossed, key=lambda trace: trace.crossings, reverse=True)
    parts = []
    for trace in worst[:_MOST_NAMED]:
        span = trace.series["true"]
        signal, (lower, upper) = trace.panel.signal, trace.panel.limits
        excess = max(lower - np.nanmin(span.low), np.nanmax(span.high) - upper)
        amount = f"{number(excess)} {signal.unit}".rstrip()
        parts.append(f"{signal.name} in {trace.crossings:,} of {steps:,} steps, by up to {amount}")
    if len(worst) > _MOST_NAMED:
        parts.append(f"and {len(worst) - _MOST_NAMED} more")
    return f"Limits were crossed: {'; '.join(parts)}."


def _captions(run: Run, bins: Bins, left_out: int) -> list[str]:
    scenario = run.scenario
    what = {
        "command": "the link would carry no command"
        if bins.probes_each_step
        else "the command was sent in vain",
        "sensor": "no measurement arrived",
    }
    found = [
        _outage_text(outages, what[link], scenario.plant.dt)
        for link, outages in bins.outages.items()
        if outages.longest
    ]
    if bins.by_play:
        found.append(BY_PLAY_NOTE)
    if lead := scenario.wiring.lead:
        found.append(f"A command is drawn when sent, {counted(lead, 'step')} before it is due.")
    if scenario.is_exact and bins.width == 1:
        found.append(TIMING_NOTE)
    if bins.width > 1:
        found.append(f"Bands span the least and greatest value in each {bins.width:,} steps.")
    if run.summary.get("diverged"):
        found.append("A state that ran away has a logarithmic scale beyond its inner ticks.")
    if left_out:
        found.append(f"The figure leaves out {counted(left_out, 'signal')}: see steps.csv.")
    return found


def _outage_text(outages: Outages, what: str, dt: float | None) -> str:
    longest = counted(outages.longest, "step")
    if dt:
        longest += f" ({number(outages.longest * dt)} s)"
    shaded = f"; stretches of {outages.shortest:,} or more are shaded" if len(outages.ends) else ""
    return f"{what.capitalize()} for up to {longest} in a row{shaded}."
