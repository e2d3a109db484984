"""A budget's answer in plain words."""

import math
from collections.abc import Mapping
from typing import Any

from lossyloop.reports.diagnostics import DIAGNOSTICS
from lossyloop.reports.wording import number, verdict, with_error


def budget_text(found: Mapping[str, Any]) -> list[str]:
    if found[_quantity(found)] is None:
        lines = _refusal(found)
    elif "delay" in found:
        lines = _delay_answer(found)
    else:
        lines = _delivery_answer(found)
    if found["stability"] in ("unstable", "undecided", "bounded"):
        lines.append(f"There stability is {verdict(found['reasons'])}.")
    lines.append(_limit_line(found))
    if "cost_limit_caveat" in found:
        lines.append(found["cost_limit_caveat"])
    if "transient" in found["doubts"]:
        lines.append("The cost includes the transient from x0, which --warmup leaves out.")
    labels = [DIAGNOSTICS[name].label for name in found["doubts"] if name != "transient"]
    if labels:
        lines.append(f"The simulated figures are in doubt: {', '.join(labels)}.")
    return lines


def _delivery_answer(found: Mapping[str, Any]) -> list[str]:
    key, answer = found["key"], found["delivery"]
    high = "1 or beyond" if found["delivery_high"] is None else f"{found['delivery_high']:.3f}"
    shown = f"{answer:.3f} (95% interval: {found['delivery_low']:.3f} to {high})"
    if found["delivery_low"] == found["delivery_high"] and answer:
        shown = f"{math.ceil(1e5 * answer) / 1e5:.5f}"  # rounded down, it might be unstable
    lines = [
        f"An average cost of {number(found['max_cost'])} needs {key} = {shown}.",
        _cost_there(found),
    ]
    if found["delivery_upper"] is not None:
        upper = math.floor(1e3 * found["delivery_upper"]) / 1e3
        at_one = "" if found["perfect_link_meets"] else f", and at {key} = 1"
        lines.append(f"Beware: this controller misses that cost again above {upper:.3f}{at_one}.")
    return lines


def _delay_answer(found: Mapping[str, Any]) -> list[str]:
    low = "none at all" if found["delay_low"] is None else f"{found['delay_low']:g}"
    interval = "" if found["exact"] else f" (95% interval: {low} to {found['delay_high']:g})"
    searched = f"Delays were tried in steps of {found['delay_resolution']:g} s."
    if found["delay"] == found["longest_delay"]:
        searched = "No longer delay can be simulated."
    return [
        f"An average cost of {number(found['max_cost'])} allows {found['key']} = "
        f"{found['delay']:g} s{interval}.",
        f"{_cost_there(found)} {searched}",
    ]


def _cost_there(found: Mapping[str, Any]) -> str:
    if found["exact"]:
        return f"There the long-run cost is {_cost(found)}, exactly."
    text = f"There the cost is {_cost(found)}, over {found['paths']:,} paths."
    if found["predicted_cost"] is None:
        return text
    return f"{text} Without input bounds it is {number(found['predicted_cost'])} in the long run."


def _refusal(found: Mapping[str, Any]) -> list[str]:
    key = found["key"]
    target = number(found["max_cost"])
    perfect = found["perfect_link"]
    link = _link(found)
    best = 0 if "delay" in found else 1
    if found["diverged"]:
        outcome = f"{_share(found['diverged'], found['paths'])} diverge"
    elif found["stability"] == "unstable":
        outcome = "the loop is unstable"
    elif found["stability"] == "undecided" or "rounding" in found["doubts"]:
        outcome = "the loop fails under one rounding of its delays"
    elif found["average_cost"] > found["max_cost"]:
        outcome = f"the cost is {_cost(found)}, above {target}"
    else:
        outcome = f"the cost is {_cost(found)} in this run, but above {target} in the long run"
    if perfect is None:
        lines = [f"A perfect {link} is not enough: at {key} = {best} {outcome}."]
    else:
        there = f"this controller costs {_cost(perfect)}"
        if perfect["diverged"]:
            there = f"{_share(perfect['diverged'], found['paths'])} diverge"
        lines = [
            f"No value of {key} is enough: at {best} {outcome}.",
            f"That link still loses or delays packets. On a perfect {link} {there}.",
        ]
    hopeful = found["delay_high"] if "delay" in found else found["delivery_low"]
    if hopeful is not None:
        reach = f"up to {hopeful:g} s" if "delay" in found else f"down to {hopeful:.3f}"
        lines.append(f"It is a near thing: the 95% interval reaches {reach}.")
    return lines


def _limit_line(found: Mapping[str, Any]) -> str:
    key = found["key"]
    link = _link(found)
    poorest = found[f"limit_{_quantity(found)}"]
    floor = found["perfect_link_limit"]
    if poorest is None:
        least = "infinite" if floor is None else number(floor)
        if floor is None or floor > found["max_cost"]:
            return (
                f"No {link} suffices for any controller: on a perfect {link} the limit is {least}."
            )
        return (
            f"In the long run no controller could meet it by {key} alone. "
            f"On a perfect {link} the limit is {least}."
        )
    if "delay" in found:
        if poorest == found["longest_delay"]:
            return f"The limit on any controller's cost rules out no delay up to {poorest:g} s."
        too_long = poorest + found["delay_resolution"]
        return f"In the long run no controller could meet it at {key} = {too_long:g} s or more."
    if poorest == 0:
        return f"The limit on any controller's cost rules out no {link}."
    return f"In the long run no controller could meet it below {key} = {poorest:.3g}."


def _quantity(found: Mapping[str, Any]) -> str:
    return "delay" if "delay" in found else "delivery"


def _link(found: Mapping[str, Any]) -> str:
    return "sensor link" if found["key"].startswith("sensor.") else "link"


def _cost(record: Mapping[str, Any]) -> str:
    return with_error(record["average_cost"], record["average_cost_stderr"])


def _share(count: int, paths: int) -> str:
    return f"{count:,} of {paths:,} paths"
