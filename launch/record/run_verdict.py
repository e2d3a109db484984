"""The scenario's verdict, less any guarantee that a run gives no ground for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from lossyloop.channel.exact import ExactLink
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.stability.verdict import Verdict


def run_verdict(scenario: Scenario, summary: Mapping[str, Any]) -> Verdict:
    verdict = scenario.verdict
    reasons = _timing_reasons(summary.get("realtime") or {})
    reasons = reasons or _delay_reasons(scenario, summary.get("realtime") or {})
    if summary.get("external") in ("plant", "controller", "channel"):
        reasons.append(f"the {summary['external']} is your own program")
    if summary.get("diverged") and not verdict.may_be_unstable:
        reasons.append("the state diverged in this run")
    if not reasons:
        return verdict
    status = verdict.status if verdict.may_be_unstable else "unproved"
    return replace(verdict, status=status, reasons=(*verdict.reasons, *reasons))


def _delay_reasons(scenario: Scenario, timing: Mapping[str, Any]) -> list[str]:
    """Under exact timing a late command is no overrun, but it makes another loop all the same."""
    excess = 0.0
    by_actuator = timing["actuators"].values() if "actuators" in timing else [timing]
    for link, own in zip(scenario.command_links, by_actuator, strict=False):
        if isinstance(link, ExactLink) and own.get("latency_seconds"):
            modelled = link.total_delays.longest * (scenario.plant.dt or 0)
            excess = max(excess, own["latency_seconds"]["max"] - modelled)
    return [f"commands took up to {1e3 * excess:.2g} ms longer than modelled"] if excess else []


def _timing_reasons(timing: Mapping[str, Any]) -> list[str]:
    """The verdict is about the scenario's links, which real lateness and loss make worse."""
    if overruns := timing.get("overruns"):
        return [f"overruns, {overruns:,} in all, add to the modelled losses"]
    links = timing.get("links", {}).values()
    if spoilt := sum(link["lost"] + link["slow"] for link in links):
        return [f"the real network lost or delayed datagrams, {spoilt:,} in all"]
    if links and (timing["skipped_states"] or not all(link["complete"] for link in links)):
        return ["the record of the controller or of the real network has gaps"]
    return []
