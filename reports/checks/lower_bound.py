"""The lower bound in plain words: its value, its parts, and what would lower it."""

import math
from collections.abc import Mapping

from lossyloop.reports.wording import NO_CONTROLLER, Facts, bound_caveat, number
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.bounds.feedback import Feedback
from lossyloop.study.analysis.lower_bound import non_gaussian_noise
from lossyloop.study.checking import Check

_WORTHWHILE = 0.02  # as a share of the lower bound
_MOST_MENDS = 6


def _mends(scenario: Scenario) -> dict[str, str]:
    """By the keys of `BoundParts.without`."""
    mends = {
        "sensing": "with the whole state measured exactly",
        "controller.compute_time": "without the compute time",
    }
    for table in scenario.link_tables:
        mends[f"{table.link_key}.loss"] = f"without the loss of {table.link_label}"
        mends[f"{table.link_key}.delay"] = f"without the delay of {table.link_label}"
        mends[f"{table.key}.period"] = f"with {table.link_label} in every step"
    return mends


def bound_facts(found: Check) -> Facts:
    scenario, bound = found.scenario, found.bound
    if math.isinf(bound.floor):
        reason = "noise drives a mode that the inputs cannot reach, so no link would do"
        return [("Least possible cost", f"infinite: {reason}")]
    span = ""
    if Feedback.of(scenario).is_replayed and math.isfinite(bound.total):
        span = f", over the {scenario.steps:,} steps that a run replays"
    facts = [("Least possible cost", _bound_text(bound.total) + span)]
    facts += [("", f"the best controller may cost more: {each}") for each in bound.caveats]
    if bound.total and bound.without:
        if bound.parts:
            facts.append(("Made up of", _parts_text(bound.parts, bound.total)))
        facts.append(("To lower it", _advice(bound.total, bound.floor, bound.without, scenario)))
        if not scenario.is_single and bound.link_to_improve:
            facts.append(("Link to improve first", bound.link_to_improve))
    if bound.total and found.bound_at_faster_rate not in (None, math.inf):
        facts += _faster_rate_facts(found)
    if scenario.is_exact:
        facts.append(("Cost", "the time average of x'Qx + u'Ru, between the samples too"))
    if found.tp1_bound is not None:
        text = _bound_text(found.tp1_bound).replace("no ", "no TP1 ")
        facts.append(("Least cost under TP1", text))
    if caveat := bound_caveat(non_gaussian_noise(scenario)):
        facts.append(("Caveat", caveat))
    return facts


def _faster_rate_facts(found: Check) -> Facts:
    faster, now = found.bound_at_faster_rate, found.bound.total
    assert faster is not None
    change = f" ({100 * (faster / now - 1):+z.0f}%)" if math.isfinite(now) else ""
    facts = [
        ("At twice the rate", f"the least possible cost would be {number(faster)}{change},"),
        ("", "if each packet had the same delay in seconds and chance of loss"),
    ]
    if Feedback.of(found.scenario).kalman:
        facts.append(("", "and each sample the same sensor noise"))
    return facts


def _bound_text(bound: float) -> str:
    return NO_CONTROLLER if math.isinf(bound) else number(bound)


def _parts_text(parts: Mapping[str, float], bound: float) -> str:
    return ", ".join(
        f"{name} {number(part)} ({100 * part / bound:z.0f}%)"
        for name, part in parts.items()
        if abs(part) > 1e-12 * bound
    )


def _advice(bound: float, floor: float, without: Mapping[str, float], scenario: Scenario) -> str:
    if floor > (1 - _WORTHWHILE) * bound:
        return f"the plant's noise sets it: no better sensor or link would gain {_WORTHWHILE:.0%}"
    helpful = [name for name in without if without[name] < bound * (1 - 1e-9)]
    helpful.sort(key=lambda name: without[name])
    if not helpful:
        return f"no one change is enough; with no loss, delay or sensor error it is {number(floor)}"
    mends = _mends(scenario)
    outcomes = [f"{number(without[name])} {mends[name]}" for name in helpful[:_MOST_MENDS]]
    if len(outcomes) == 1:
        return f"it would be {outcomes[0]}"
    return f"one change at a time, the best first: {'; '.join(outcomes)}"
