"""The exact figures of a linear controller in plain words."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from lossyloop.reports.wording import Facts, counted, number

Figures = Mapping[str, Any]

_SCOPE = "these ignore saturation: with bounded inputs the real loop may cost more, or fail"


def margin_facts(found: Figures) -> Facts:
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
        if key == "delay_margin_steps":
            facts.append((label, text(found)))
        else:
            facts += _under_each_rounding(found, key, label, text)
    return [*facts, ("Exact figures", _SCOPE)]


def _under_each_rounding(
    found: Figures, key: str, label: str, text: Callable[[Figures], str]
) -> Facts:
    def shown(figures: Figures) -> str:
        reason = figures["no_exact_figure"].get(key)
        return f"no figure, since {reason}" if reason else text(figures)

    other = found.get("other_rounding")
    if other is None:
        return [(label, shown(found))]
    own_way, other_way = ("down", "up") if other["timing"] == "tick" else ("up", "down")
    # Only the verdict may call the loop stable, and it weighs both roundings.
    other = {**other, "mean_square_stable": other["mean_square_stable"] and None}
    return [
        (label, f"delays rounded {own_way}: {shown(found)}"),
        ("", f"delays rounded {other_way}: {shown(other)}"),
    ]


def _growth_text(found: Figures) -> str:
    growth, stable = found["mean_square_growth"], found["mean_square_stable"]
    shown = f"{growth:.6g}"
    if stable is not False and shown == "1":
        shown = f"{growth:.10g}"
    if stable:
        return f"{shown} a step: below 1, so stable in mean square"
    if shown == "1":
        return "1 a step: on the edge, so a mode neither grows nor decays in mean square"
    if stable is None:
        return f"{shown} a step"
    return f"{shown} a step: above 1, so unstable in mean square"


def _cost_text(found: Figures) -> str:
    cost = found["predicted_cost"]
    if math.isinf(cost):
        return "none: without input bounds, the loop diverges"
    return f"{number(cost)} a step, in the long run"


def _delivery_text(found: Figures) -> str:
    key = f"channel.{found['critical_delivery_key']}"
    lowest, highest = found["critical_delivery"], found["critical_delivery_upper"]
    if highest is not None:
        span = f"between {lowest:.6g} and" if lowest else "below"
        return f"the loop needs a {key} {span} {highest:.6g}: a better link makes it unstable"
    if not lowest:
        return f"0: the growth is below 1 at any {key} above 0"
    return f"{lowest:.6g}: the loop needs a {key} above this"


def _delay_text(found: Figures) -> str:
    steps, reach = found["delay_margin_steps"], found["delay_margin_at_least"]
    if steps is None and reach:
        return f"at least {counted(reach, 'more step')}; a longer delay was not worked out"
    if steps is None:
        return f"no figure, since {found['no_exact_figure']['delay_margin_steps']}"
    if not steps:
        return "0 steps: one more step of delay makes the loop unstable"
    return f"{counted(steps, 'more step')} of delay"
