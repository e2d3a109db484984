"""The limit in plain words: its value, its parts, and what would lower it."""

import math
from collections.abc import Mapping
from typing import Any

from lossyloop.reports.wording import Facts, limit_text, number

_WORTHWHILE = 0.02  # as a share of the limit

# By the keys of `cost_limit_without`.
_MENDS = {
    "sensing": "with the whole state measured exactly",
    "channel.loss": "without the loss of commands",
    "channel.delay": "without the delay of commands",
    "sensor.channel.loss": "without the loss of measurements",
    "sensor.channel.delay": "without the delay of measurements",
}


def limit_facts(found: Mapping[str, Any]) -> Facts:
    """From the findings of `check`."""
    limit = found["cost_limit"]
    without = dict(found["cost_limit_without"])
    floor = without.pop("all")
    if math.isinf(floor):
        reason = "noise drives a mode that the inputs cannot reach, so no link would do"
        return [("Least possible cost", f"infinite: {reason}")]
    span = ""
    if found["replayed_steps"] and math.isfinite(limit):
        span = f", over the {found['replayed_steps']:,} steps that a run replays"
    facts = [("Least possible cost", limit_text(limit) + span)]
    parts = found["cost_limit_parts"]
    if parts and limit and without:
        facts.append(("Made up of", _parts_text(parts, limit)))
    if limit and without:
        facts.append(("To lower it", _advice(limit, floor, without)))
    if "tp1_cost_limit" in found:
        tp1_text = limit_text(found["tp1_cost_limit"]).replace("no ", "no TP1 ")
        facts.append(("Least cost under TP1", tp1_text))
    if found["cost_limit_caveat"]:
        facts.append(("Caveat", found["cost_limit_caveat"]))
    return facts


def _parts_text(parts: Mapping[str, float], limit: float) -> str:
    return ", ".join(
        f"{name} {number(part)} ({100 * part / limit:z.0f}%)"
        for name, part in parts.items()
        if abs(part) > 1e-12 * limit
    )


def _advice(limit: float, floor: float, without: Mapping[str, float]) -> str:
    if floor > (1 - _WORTHWHILE) * limit:
        return f"the plant's noise sets it: no better sensor or link would gain {_WORTHWHILE:.0%}"
    helpful = [name for name in without if without[name] < limit * (1 - 1e-9)]
    helpful.sort(key=lambda name: without[name])
    if not helpful:
        return f"no one change is enough; with no loss, delay or sensor error it is {number(floor)}"
    outcomes = [f"{number(without[name])} {_MENDS[name]}" for name in helpful]
    if len(outcomes) == 1:
        return f"it would be {outcomes[0]}"
    return f"one change at a time, the best first: {'; '.join(outcomes)}"
