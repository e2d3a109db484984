"""The exact figures of a linear controller in plain words."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from lossyloop.readers.phrases import counted
from lossyloop.reports.checks.cases import gain_margin_facts
from lossyloop.reports.wording import Facts, number, short_time
from lossyloop.study.analysis.margins import FIGURES, ExactFigures
from lossyloop.study.checking import Check

_SCOPE = "ignore saturation, with which the real loop may cost more, or fail"


def margin_facts(found: Check, *, verbose: bool) -> Facts:
    """Empty if the controller is not linear. Only if `verbose` does it say why one is missing."""
    own, other = found.exact, found.exact_other_rounding
    if own is None:
        return []
    reasons = own.no_exact_figure
    if len(reasons) == len(FIGURES) and len(set(reasons.values())) == 1:
        return [("Exact figures", f"none, since {reasons['predicted_cost']}. Use a sweep")]
    roundings = {"": own}
    if other:
        ways = ("down", "up") if found.scenario.rounded_up else ("up", "down")
        # Only the verdict may call the loop stable, and it weighs both roundings.
        other = replace(other, mean_square_stable=other.mean_square_stable and None)
        roundings = {f"delays rounded {ways[0]}: ": own, f"delays rounded {ways[1]}: ": other}
    facts, is_exact, actuators = [], found.scenario.is_exact, found.scenario.actuators
    rows: tuple[tuple[str, str, Callable[[ExactFigures], str]], ...] = (
        ("mean_square_growth", "Mean-square growth", _growth_text),
        ("predicted_cost", "Predicted cost", partial(_cost_text, is_exact=is_exact)),
        (
            "critical_delivery",
            "Critical delivery",
            partial(_delivery_text, link=actuators[0].link_key),
        ),
    )
    for key, label, text in rows:
        is_missing = all(key in figures.no_exact_figure for figures in roundings.values())
        is_by_link = key == "critical_delivery" and len(actuators) > 1
        if not verbose and (key == "mean_square_growth" or (is_missing and not is_by_link)):
            continue
        for prefix, figures in roundings.items():
            reason = figures.no_exact_figure.get(key)
            lines = [f"no figure, since {reason}" if reason else text(figures)]
            if is_by_link:
                lines = _lines_by_link(figures, len(actuators))
            for line in lines:
                facts.append((label, prefix + line))
                label = ""
    margin = _seconds_text(own) if is_exact else _delay_text(own)
    if len(actuators) > 1 and own.delay_margin_at_least is not None:
        margin += " (on all the actuators' links together)"
    return [*facts, ("Delay margin", margin), *gain_margin_facts(found), ("These figures", _SCOPE)]


def _growth_text(found: ExactFigures) -> str:
    growth, stable = found.mean_square_growth, found.mean_square_stable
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


def _cost_text(found: ExactFigures, is_exact: bool) -> str:
    if found.predicted_cost == math.inf:
        return "none: without input bounds, the loop diverges"
    measure = "on average over time" if is_exact else "a step"
    return f"{number(found.predicted_cost)} {measure}, in the long run"


def _delivery_text(found: ExactFigures, link: str) -> str:
    key = f"{link}.{found.critical_delivery_key}"
    return _range_text(key, found.critical_delivery, found.critical_delivery_upper)


def _lines_by_link(found: ExactFigures, links: int) -> list[str]:
    lines = [_range_text(key, *ends) for key, ends in found.critical_deliveries.items()]
    if not lines:
        return ["no figure for any one link"]
    others = "; no figure for the other links" if len(lines) < links else ""
    return [*lines, f"each while the other links stay as they are{others}"]


def _range_text(key: str, lowest: float | None, highest: float | None) -> str:
    if highest is not None:
        span = f"between {lowest:.6g} and" if lowest else "below"
        return f"{key} must be {span} {highest:.6g}: a better link makes it unstable"
    if not lowest:
        return f"0: the growth is below 1 at any {key} above 0"
    return f"{key} must be above {lowest:.6g}"


def _seconds_text(found: ExactFigures) -> str:
    if found.delay_margin_seconds is not None:
        return f"{short_time(found.delay_margin_seconds)} more delay makes the loop unstable"
    reason = found.no_exact_figure["delay_margin_seconds"]
    if reach := found.delay_margin_at_least_seconds:
        return f"at least {short_time(reach)} more; with a longer delay {reason}"
    return f"no figure, since {'with more delay ' * (reach == 0)}{reason}"


def _delay_text(found: ExactFigures) -> str:
    steps, reach = found.delay_margin_steps, found.delay_margin_at_least
    if steps is None and reach:
        return f"at least {counted(reach, 'more step')}; a longer delay was not worked out"
    if steps is None:
        return f"no figure, since {found.no_exact_figure['delay_margin_steps']}"
    if not steps:
        return "0 steps: one more step of delay makes the loop unstable"
    return f"{counted(steps, 'more step')} of delay"
