"""A budget's answer in plain words."""

from collections.abc import Mapping
from typing import Any

from lossyloop.study.estimates.doubts import DOUBTS
from lossyloop.study.reports.wording import number, with_error


def budget_text(found: Mapping[str, Any]) -> list[str]:
    lines = _refusal(found) if found["delivery"] is None else _answer(found)
    lines.append(_limit_line(found))
    if "transient" in found["doubts"]:
        lines.append("The cost includes the transient from x0, which --warmup leaves out.")
    labels = [DOUBTS[name].label for name in found["doubts"] if name != "transient"]
    if labels:
        lines.append(f"The simulated figures are in doubt: {', '.join(labels)}.")
    return lines


def _answer(found: Mapping[str, Any]) -> list[str]:
    key = found["key"]
    high = "1 or beyond" if found["delivery_high"] is None else f"{found['delivery_high']:.3f}"
    lines = [
        f"An average cost of {number(found['max_cost'])} needs {key} = {found['delivery']:.3f} "
        f"(95% interval: {found['delivery_low']:.3f} to {high}).",
        f"There the cost is {_cost(found)}, over {found['paths']:,} paths.",
    ]
    if not found["perfect_link_meets"]:
        lines.append(f"Beware: this controller misses that cost again at {key} = 1.")
    return lines


def _refusal(found: Mapping[str, Any]) -> list[str]:
    key = found["key"]
    target = number(found["max_cost"])
    perfect = found["perfect_link"]
    if found["diverged"]:
        outcome = f"{_share(found['diverged'], found['paths'])} diverge"
    elif found["average_cost"] > found["max_cost"]:
        outcome = f"the cost is {_cost(found)}, above {target}"
    else:
        outcome = f"the cost is {_cost(found)} in this run, but above {target} in the long run"
    if perfect is None:
        lines = [f"A perfect link is not enough: at {key} = 1 {outcome}."]
    else:
        there = f"this controller costs {_cost(perfect)}"
        if perfect["diverged"]:
            there = f"{_share(perfect['diverged'], found['paths'])} diverge"
        lines = [
            f"No value of {key} is enough: at 1 {outcome}.",
            f"That link still loses packets. On a perfect link {there}.",
        ]
    if found["delivery_low"] is not None:
        lines.append(
            f"It is a near thing: the 95% interval reaches down to {found['delivery_low']:.3f}."
        )
    return lines


def _limit_line(found: Mapping[str, Any]) -> str:
    key = found["key"]
    lowest = found["limit_delivery"]
    floor = found["perfect_link_limit"]
    if lowest == 0:
        return "The limit on any controller's cost rules out no link."
    if lowest is not None:
        return f"In the long run no controller could meet it below {key} = {lowest:.3g}."
    least = "infinite" if floor is None else number(floor)
    if floor is None or floor > found["max_cost"]:
        return f"No link suffices for any controller: on a perfect link the limit is {least}."
    return (
        f"In the long run no controller could meet it by {key} alone. "
        f"On a perfect link the limit is {least}."
    )


def _cost(record: Mapping[str, Any]) -> str:
    return with_error(record["average_cost"], record["average_cost_stderr"])


def _share(count: int, paths: int) -> str:
    return f"{count:,} of {paths:,} paths"
