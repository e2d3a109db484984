"""A run's summary in plain words."""

from collections.abc import Mapping
from typing import Any

from lossyloop.launch.record.run_verdict import run_verdict
from lossyloop.readers.phrases import counted
from lossyloop.reports.runs.step_response import step_facts
from lossyloop.reports.traffic_text import traffic_facts
from lossyloop.reports.wording import (
    LABELS,
    OF_A_QP,
    OPTIONAL_LABELS,
    Facts,
    number,
    rough_number,
)
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.stability.verdict_text import stability_sentence

_OF_THE_PAPER = ("mean_square_bound", "actuator_energy", "null_control_percent")
_SOFTENED = "Limits softened"
_DETAILS = ("mean_square_state", "bytes_sent", "solves")


def run_facts(summary: Mapping[str, Any], scenario: Scenario) -> Facts:
    return [*metric_facts(summary, scenario), ("Stability", run_stability(summary, scenario))]


def run_stability(summary: Mapping[str, Any], scenario: Scenario) -> str:
    """What happened in the run goes before what was known of the scenario."""
    found = run_verdict(scenario, summary)
    of_the_run = found.reasons[len(scenario.reasons) :]
    if of_the_run and not found.may_be_unstable:
        return stability_sentence(found.status, of_the_run)
    return found.sentence


def key_facts(summary: Mapping[str, Any], scenario: Scenario) -> Facts:
    """The paper's metrics are shown for the paper's kinds."""
    hidden = _DETAILS if scenario.kind.feedback else _DETAILS + _OF_THE_PAPER
    labels = [*(LABELS[name] for name in hidden), _SOFTENED]  # which has a warning
    return [fact for fact in metric_facts(summary, scenario) if fact[0] not in labels]


def metric_facts(summary: Mapping[str, Any], scenario: Scenario) -> Facts:
    names = summary.keys() - (OF_A_QP if scenario.kind.rule else ())
    facts = {label: number(summary[name]) for name, label in LABELS.items() if name in names}
    for name, label in OPTIONAL_LABELS.items():
        if summary.get(name) is not None:
            facts[label] = number(summary[name])
    if scenario.is_exact:
        facts[LABELS["average_cost"]] += " (a time average, between the samples too)"
    reference = scenario.setting.reference
    for label, signals in (
        (LABELS["max_abs_input"], scenario.plant.input_signals),
        (OPTIONAL_LABELS["tracking_rms"], reference.signals if reference else ()),
    ):
        units = {signal.unit for signal in signals}
        if len(units) == 1 and label in facts:
            facts[label] = f"{facts[label]} {units.pop()}".rstrip()
    if summary.get("iae") is not None:
        facts |= step_facts(summary, scenario)
    facts |= _link_facts(summary)
    if summary.get("solve_seconds") and not scenario.kind.rule:
        median_ms = 1e3 * summary["solve_seconds"]["median"]
        fallbacks = counted(summary["solver_fallbacks"], "fallback")
        facts["Solves"] = f"{summary['solves']:,}, median {rough_number(median_ms)} ms, {fallbacks}"
    if summary.get("softened_steps") is not None:
        facts[_SOFTENED] = f"in {counted(summary['softened_steps'], 'step')}"
    if summary.get("late_packets") or summary.get("realtime"):
        facts["Late packets"] = number(summary["late_packets"])
    dropped = sum(summary.get("dropped_messages", {}).values())
    if dropped:
        facts["Dropped messages"] = number(dropped)
    if summary.get("realtime"):
        facts |= _timing_facts(summary["realtime"])
    if scenario.uncertainty:
        facts["Case"] = "as modelled; `lossyloop sweep` plays every case of [uncertainty]"
    return list(facts.items())


def _link_facts(summary: Mapping[str, Any]) -> dict[str, str]:
    """A line for each of several links."""
    facts = {}
    timings = (summary.get("realtime") or {}).get("actuators", {})
    for name, link in summary.get("actuators", {}).items():
        sources = link["sources"]
        idle = sources["zero"] + sources["rest"] + sources["hold"]
        text = (
            f"{counted(link['packets_sent'], 'packet')} sent; {sources['packet']:,} steps on a "
            f"new one, {sources['buffer']:,} on the buffer, {idle:,} idle"
        )
        if missed := timings.get(name, {}).get("missed_inputs"):
            text += f", of which {missed:,} had no answer"
        facts[f"Actuator {name}"] = text
    for name, link in summary.get("sensors", {}).items():
        facts[f"Sensor {name}"] = (
            f"{counted(link['samples'], 'sample')} taken; "
            f"a packet arrived in {counted(link['sensed_steps'], 'step')}"
        )
    return facts


def _timing_facts(timing: Mapping[str, Any]) -> dict[str, str]:
    facts = {"Overruns": f"{counted(timing['overruns'], 'step')} had no input by the deadline"}
    missed = timing["missed_inputs"]
    if missed:
        whom = "an" if "actuators" in timing else "the"
        facts["Missed inputs"] = f"{missed:,} of those got no answer from {whom} actuator"
    latency = timing["latency_seconds"]
    if latency:
        facts["Latency (ms)"] = ", ".join(
            f"{name} {number(1e3 * latency[name])}" for name in ("median", "p90", "p99", "max")
        )
    return facts | traffic_facts(timing)
