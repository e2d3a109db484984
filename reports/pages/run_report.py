"""The page of one run."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from lossyloop.launch.record.results import Run, crossing_of, step_chunks
from lossyloop.launch.record.run_verdict import run_verdict
from lossyloop.launch.runner import solver_warnings
from lossyloop.readers.phrases import counted
from lossyloop.reports.figures.run import run_figure
from lossyloop.reports.pages.page import Page
from lossyloop.reports.pages.rendering import write_page
from lossyloop.reports.pages.subject import Subject
from lossyloop.reports.risks.text import duration
from lossyloop.reports.run_text import metric_facts, run_stability
from lossyloop.reports.runs import packets
from lossyloop.reports.runs.answer import run_answer
from lossyloop.reports.runs.bins import Bins, Outages, Trace
from lossyloop.reports.runs.effects import TIMING_NOTE
from lossyloop.reports.runs.panels import Rows, input_panels, state_panels
from lossyloop.reports.wording import NO_CONTROLLER, bound_caveat, number, reason_facts
from lossyloop.study.analysis.lower_bound import lower_bound, non_gaussian_noise

_MOST_STATES = 24
_MOST_INPUTS = 8
_MOST_NAMED = 4  # in a sentence


def run_page(run: Run, chunks: Iterable[Rows]) -> Page:
    """`chunks` are its steps."""
    scenario = run.scenario
    summary = run.summary | {"first_crossing": crossing_of(run)}
    subject = Subject.stored(scenario.name, run.folder) if run.folder else Subject.of(scenario)
    is_whole = summary["status"] == "completed"
    is_good = is_whole and not summary["first_crossing"]
    page = Page(f"Run of {scenario.name}", run_answer(summary, scenario), good=is_good)
    if not is_whole:
        page.text(f"Status: {summary['status']}. {summary['reason']}", good=False)
    found = run_verdict(scenario, summary)
    say = page.text if found.guaranteed else page.warn
    say(run_stability(summary, scenario))
    stored_notes = subject.notes if run.folder else []
    page.warn(*(stored_notes or scenario.notes), *solver_warnings(summary))
    page.about(subject.facts)
    if summary["steps"]:
        _add_steps(page, run, chunks)
    page.heading("Metrics")
    page.table([], metric_facts(summary, scenario) + reason_facts(found.reasons))
    page.start_details()
    page.scenario(scenario.to_toml())
    return page


def write_run_report(run: Run, folder: Path) -> None:
    write_page(run_page(run, step_chunks(run.scenario, folder)), folder)


def _add_steps(page: Page, run: Run, chunks: Iterable[Rows]) -> None:
    scenario = run.scenario
    states = state_panels(scenario)
    bins = Bins(run, chunks, [*states, *input_panels(scenario)])
    of_states, of_inputs = bins.traces[: len(states)], bins.traces[len(states) :]
    shown = [*_most_telling(of_states, _MOST_STATES), *_most_telling(of_inputs, _MOST_INPUTS)]
    bound = lower_bound(scenario)
    page.text(_cost_text(run, bins, bound))
    if scenario.plant.limits:
        crossed = [trace for trace in of_states if trace.crossings]
        page.text(_crossings_text(crossed, run.summary["steps"]), good=False if crossed else None)
    diverged = bool(run.summary.get("diverged"))
    figure = run_figure(bins, shown, scenario.plant.dt, bound, diverged=diverged)
    page.figure("run", "Each signal, the cost, and what the links did", figure)
    page.text(" ".join(_captions(run, bins, len(bins.traces) - len(shown))))
    _add_links(page, bins, scenario.plant.dt)


def _add_links(page: Page, bins: Bins, dt: float | None) -> None:
    """A table for each kind of link of which there are several."""
    for title, links, strips in (
        ("Actuator", bins.commands, bins.fates),
        ("Sensor", bins.sensors, bins.measurements),
    ):
        if len(links) < 2:
            continue
        met = (name for counts in strips.values() for name in counts if counts[name].any())
        outcomes = list(dict.fromkeys(met))
        rows = [
            [
                link.name,
                *(f"{np.sum(strips[link.name].get(name, 0)):,.0f}" for name in outcomes),
                _length_text(link.outages, dt),
            ]
            for link in links
        ]
        page.heading(f"The steps of each {title.lower()}'s link")
        page.table([title, *map(str.capitalize, outcomes), "Longest outage"], rows)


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
        sentences.append(
            "That bound knows of no constant disturbance, and of no plant other than the model."
        )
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


def _captions(run: Run, bins: Bins, left_out: int) -> Iterator[str]:
    scenario = run.scenario
    what = {"command": "The command was sent in vain", "sensor": "A measurement was overdue"}
    if bins.commands[0].probes_each_step:
        what["command"] = "The link would carry no command"
    for kind, outages in bins.outages().items():
        if outages.longest:
            yield _outage_text(outages, what[kind], scenario.plant.dt)
    if len(bins.commands) > 1:
        yield "The outages of each actuator's link are shaded in the panels of its inputs."
    if any(sensor.link.period > 1 for sensor in bins.sensors):
        yield "A measurement is overdue once none has arrived for a period of its sensor."
    if any(link.fates.by_play for link in bins.commands):
        yield packets.BY_PLAY_NOTE
    if lead := scenario.wiring.lead:
        yield f"A command is drawn when sent, {counted(lead, 'step')} before it is due."
    if scenario.is_exact and bins.width == 1:
        yield TIMING_NOTE
    if bins.width > 1:
        yield f"Bands span the least and greatest value in each {bins.width:,} steps."
    if run.summary.get("diverged"):
        yield "A state that ran away has a logarithmic scale beyond its inner ticks."
    if left_out:
        yield f"The figure leaves out {counted(left_out, 'signal')}: see steps.csv."


def _outage_text(outages: Outages, what: str, dt: float | None) -> str:
    shaded = f"; stretches of {outages.shortest:,} or more are shaded" if len(outages.ends) else ""
    return f"{what} for up to {_length_text(outages, dt)} in a row{shaded}."


def _length_text(outages: Outages, dt: float | None) -> str:
    steps = counted(outages.longest, "step")
    return f"{steps} ({duration(outages.longest * dt)})" if dt and outages.longest else steps
