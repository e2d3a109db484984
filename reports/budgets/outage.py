"""A survival time, as JSON and in plain words."""

from typing import Any

from lossyloop.readers.phrases import counted
from lossyloop.reports.cases.text import worst_case_text
from lossyloop.reports.wording import Facts, short_time
from lossyloop.scenario.errors import argument
from lossyloop.study.budgets.outage import Crossings, Survival


def survival_record(found: Survival) -> dict[str, Any]:
    return {
        "key": "outage",
        "chance": found.chance,
        "survival_steps": found.steps,
        "survival_seconds": found.seconds,
        "at_survival": _crossings_record(found.borne),
        "one_step_longer": _crossings_record(found.longer),
        **({"worst_case": found.worst_case} if found.worst_case else {}),
        **({"worst_outage": found.worst_outage} if found.worst_outage else {}),
        "warnings": survival_warnings(found),
    }


def _crossings_record(found: Crossings | None) -> dict[str, float] | None:
    if found is None:
        return None
    bounds = {"chance_low": found.low, "chance_high": found.high}
    return {"failed": found.failed, "paths": found.paths, **bounds}


def survival_warnings(found: Survival) -> list[str]:
    if found.has_settled or found.steps is None:
        return []
    return ["The loop had not settled when the outages began: the survival time may be too long."]


def survival_text(found: Survival) -> str:
    if found.steps is None:
        return "none: a limit is too often crossed even with no outage"
    lost = f"{counted(found.steps, 'lost command')} in a row"
    text = lost if found.seconds is None else f"{short_time(found.seconds)} ({lost})"
    return text if found.longer else f"at least {text}"


def survival_facts(found: Survival) -> Facts:
    steps = -1 if found.steps is None else found.steps
    tried = ((steps, found.borne), (steps + 1, found.longer))
    return [
        (
            f"Crossing a limit after {length} lost",
            f"{each.failed / each.paths:.2g} ({each.low:.2g} to {each.high:.2g}), "
            f"from {each.paths:,} paths",
        )
        for length, each in tried
        if each
    ]


def survival_remarks(found: Survival) -> list[str]:
    lines = []
    if found.steps is not None:
        lines.append(
            f"With 95% confidence, an outage of the survival time crosses a limit with a chance "
            f"under {found.chance:g}."
        )
    if found.worst_outage:
        lines.append(
            f"Each link was cut alone, and all together. The worst was: {found.worst_outage}."
        )
    lines += worst_case_text(found.worst_case)
    if found.longer is None:
        lines.append("No longer outage was tried.")
    elif found.longer.low <= found.chance:
        lines.append(
            f"One more loss was too near to call: many more {argument('paths')} may pass it."
        )
    if found.rounded_up:
        lines.append("This is with delays rounded up, which is the worse.")
    return lines
