"""The lower bound in plain words: its value, its parts, and what would lower it."""

import math
from collections.abc import Mapping

from lossyloop.reports.wording import Facts, bound_caveat, bound_text, listed_facts, number
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.bounds.feedback import Feedback
from lossyloop.study.analysis.lower_bound import non_gaussian_noise
from lossyloop.study.checking import Check

_LABEL = "Lower bound on the cost"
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


def key_bound_facts(found: Check) -> Facts:
    best = _improvements(found)[:1]
    return [*_value_facts(found), *listed_facts("Best improvement", best), *_link_facts(found)]


def bound_facts(found: Check) -> Facts:
    bound, facts = found.bound, _value_facts(found)
    if math.isinf(bound.floor):
        return facts
    if bound.total and bound.without and bound.parts:
        facts.append(("Made up of", _parts_text(bound.parts, bound.total)))
    facts += listed_facts("With one change", _improvements(found)) + _link_facts(found)
    if bound.total and found.bound_at_faster_rate not in (None, math.inf):
        facts += _faster_rate_facts(found)
    if found.scenario.is_exact:
        facts.append(("Cost", "the time average of x'Qx + u'Ru, between the samples too"))
    return facts


def _value_facts(found: Check) -> Facts:
    scenario, bound = found.scenario, found.bound
    if math.isinf(bound.floor):
        return [(_LABEL, "infinite, on any link")]
    lines = [bound_text(bound.total)]
    if Feedback.of(scenario).is_replayed and math.isfinite(bound.total):
        lines[0] += f", over the {scenario.steps:,} steps that a run replays"
    if scenario.setting.reference and math.isfinite(bound.total):
        lines[0] += ", once settled at a setpoint"
    lines += [f"the best controller may cost more: {each}" for each in bound.caveats]
    if caveat := bound_caveat(non_gaussian_noise(scenario)):
        lines.append(caveat)
    facts = listed_facts(_LABEL, lines)
    if found.tp1_bound is not None:
        text = bound_text(found.tp1_bound)
        if math.isinf(found.tp1_bound):
            text += ": no TP1 controller can work on this link"
        facts.append(("Lower bound under TP1", text))
    return facts


def _link_facts(found: Check) -> Facts:
    link = None if found.scenario.is_single else found.bound.link_to_improve
    return [("Link to improve first", link)] if link else []


def _faster_rate_facts(found: Check) -> Facts:
    faster, now = found.bound_at_faster_rate, found.bound.total
    assert faster is not None
    text = (
        f"the lower bound would be {_lowered(faster, now)}, if each packet had the same delay in "
        "seconds and chance of loss"
    )
    if Feedback.of(found.scenario).kalman:
        text += ", and each sample the same sensor noise"
    return [("At twice the rate", text)]


def _lowered(bound: float, now: float) -> str:
    if math.isinf(now):
        return number(bound)
    percent = 100 * (bound / now - 1)
    return f"{number(bound)} ({percent:+z.{0 if abs(percent) >= 1 else 1}f}%)"


def _parts_text(parts: Mapping[str, float], bound: float) -> str:
    return ", ".join(
        f"{name} {number(part)} ({100 * part / bound:z.0f}%)"
        for name, part in parts.items()
        if abs(part) > 1e-12 * bound
    )


def _improvements(found: Check) -> list[str]:
    """The bound after each change by itself, the best first."""
    now, floor, without = found.bound.total, found.bound.floor, found.bound.without
    if math.isinf(floor) or not (now and without):
        return []
    if floor > (1 - _WORTHWHILE) * now:
        return [f"the plant's noise sets it: no better sensor or link would gain {_WORTHWHILE:.0%}"]
    helpful = [name for name in without if without[name] < now * (1 - 1e-9)]
    helpful.sort(key=lambda name: without[name])
    if not helpful:
        perfect = f"with no loss, delay or sensor error it is {number(floor)}"
        return [f"no one change is enough; {perfect}"]
    mends = _mends(found.scenario)
    return [f"{_lowered(without[name], now)} {mends[name]}" for name in helpful[:_MOST_MENDS]]
