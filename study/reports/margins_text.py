"""The exact figures of a linear controller in plain words."""

import math
from collections.abc import Mapping
from typing import Any

from lossyloop.study.reports.wording import Facts, counted, number

_SCOPE = "these ignore saturation: with bounded inputs the real loop may cost more, or fail"


def margin_facts(found: Mapping[str, Any]) -> Facts:
    """Empty if `check` found none, since the controller is not linear."""
    if "no_exact_figure" not in found:
        return []
    reasons = found["no_exact_figure"]
    texts = {
        "mean_square_growth": ("Mean-square growth", _growth_text),
        "predicted_cost": ("Predicted cost", _cost_text),
        "critical_delivery": ("Critical delivery", _delivery_text),
        "delay_margin_steps": ("Delay margin", _delay_text),
    }
    if len(reasons) == len(texts) and len(set(reasons.values())) == 1:
        return [("Exact figures", f"none, since {reasons['predicted_cost']}. Use a sweep")]
    facts = []
    for key, (label, text) in texts.items():
        if key not in reasons:
            facts.append((label, text(found)))
        elif key == "delay_margin_steps" and found["delay_margin_at_least"]:
            steps = counted(found["delay_margin_at_least"], "more step")
            facts.append((label, f"at least {steps}; a longer delay was not worked out"))
        else:
            facts.append((label, f"no figure, since {reasons[key]}"))
    return [*facts, ("Exact figures", _SCOPE)]


def _growth_text(found: Mapping[str, Any]) -> str:
    growth, stable = found["mean_square_growth"], found["mean_square_stable"]
    shown = f"{growth:.6g}"
    if stable and shown == "1":
        shown = f"{growth:.10g}"
    if stable:
        return f"{shown} a step: below 1, so stable in mean square"
    if shown == "1":
        return "1 a step: on the edge, so a mode neither grows nor decays in mean square"
    if stable is None:
        return f"{shown} a step"
    return f"{shown} a step: above 1, so unstable in mean square"


def _cost_text(found: Mapping[str, Any]) -> str:
    cost = found["predicted_cost"]
    return (
        "none: the loop diverges" if math.isinf(cost) else f"{number(cost)} a step, in the long run"
    )


def _delivery_text(found: Mapping[str, Any]) -> str:
    key, critical = f"channel.{found['critical_delivery_key']}", found["critical_delivery"]
    if not critical:
        return f"0: the loop stays stable at any lower {key} above 0"
    return f"{critical:.6g}: the loop needs a {key} above this"


def _delay_text(found: Mapping[str, Any]) -> str:
    steps = found["delay_margin_steps"]
    if not steps:
        return "0 steps: one more step of delay makes the loop unstable"
    return f"{counted(steps, 'more step')} of delay"
