"""The first sentence of `check`, for the terminal and a notebook alike."""

import math

from lossyloop.scenario.stability.verdict_text import stability_clause
from lossyloop.study.checking import Check


def check_answer(found: Check) -> str:
    return f"{found.scenario.name}: {_finding(found)}."


def _finding(found: Check) -> str:
    if math.isinf(found.bound.floor):
        return "no controller can work, because noise drives a mode that the inputs cannot move"
    if math.isinf(found.bound.total):
        return "no controller can work on this link: the lower bound on the cost is infinite"
    verdict = found.scenario.verdict
    text = stability_clause(verdict.status, verdict.reasons)
    if found.rounding_up == "fails":
        return f"the loop fails if its delays are rounded up. As they are rounded now, {text}"
    if found.weak_guarantee:
        return "stability is guaranteed, but by a bound too large to be of use: see the note"
    return text
