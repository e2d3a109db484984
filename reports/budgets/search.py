"""The poorest value of one key, as JSON and in plain words."""

import math
from decimal import ROUND_DOWN, Context
from typing import Any

from lossyloop.reports.cases.text import worst_case_text
from lossyloop.reports.diagnostics import DIAGNOSTICS, WARNINGS, doubt_text, sentences_on
from lossyloop.reports.wording import bound_caveat, bound_text, number, with_error
from lossyloop.scenario.stability.verdict_text import stability_clause
from lossyloop.study.budgets.parameters import Delay, Delivery, Slots
from lossyloop.study.budgets.search import Budget
from lossyloop.study.sweeps.results import Cell


def budget_record(found: Budget) -> dict[str, Any]:
    parameter, floor = found.parameter, found.perfect_link_bound
    record = {
        "key": parameter.key,
        "max_cost": found.max_cost,
        parameter.quantity: found.answer,
        f"{parameter.quantity}_low": found.low,
        f"{parameter.quantity}_high": found.high,
        **_cost_record(found),
        "exact": found.exact,
        "predicted_cost": found.predicted_cost,
        **found.verdict.record(),
        "perfect_link_meets": found.best_value_meets,
        "perfect_link": found.perfect_link and _cost_record(found.perfect_link),
        "perfect_link_limit": floor if math.isfinite(floor) else None,
        f"limit_{parameter.quantity}": found.bound_allows,
        "paths": found.paths,
        "warmup": found.warmup,
        "doubts": _in_order(found.diagnostics),
    }
    if isinstance(parameter, Delay):
        record |= {
            f"{parameter.quantity}_resolution": parameter.resolution,
            f"longest_{parameter.quantity}": parameter.longest,
        }
    elif isinstance(parameter, Delivery):
        record["delivery_upper"] = found.upper
    if list(parameter.links) not in ([], [parameter.key.rpartition(".")[0]]):
        record["links"] = list(parameter.links)
    if found.worst_case:
        record |= {"worst_case": found.worst_case, "worst_cost": found.cost.value}
    if caveat := bound_caveat(found.non_gaussian_noise):
        record["cost_limit_caveat"] = caveat
    return record | {"warnings": sentences_on([found], "links", WARNINGS)}


def _cost_record(found: Budget | Cell) -> dict[str, Any]:
    value, stderr = found.cost
    return {"average_cost": value, "average_cost_stderr": stderr, "diverged": found.diverged}


def _in_order(diagnostics: set[str]) -> list[str]:
    return [name for name in DIAGNOSTICS if name in diagnostics]


def budget_text(found: Budget) -> list[str]:
    if isinstance(found.parameter, Slots):
        lines = _slots_answer(found)
    elif found.answer is None:
        lines = _refusal(found)
    elif isinstance(found.parameter, Delay):
        lines = _delay_answer(found, found.parameter, found.answer)
    else:
        lines = _delivery_answer(found, found.answer)
    if links := budget_record(found).get("links"):
        lines.append(f"That is on the links that take it from [channel]: {', '.join(links)}.")
    lines += worst_case_text(found.worst_case)
    lines.append(f"There {stability_clause(found.verdict.status, found.verdict.reasons)}.")
    lines.append(_bound_line(found))
    if caveat := bound_caveat(found.non_gaussian_noise):
        lines.append(caveat)
    if "transient" in found.diagnostics:
        lines.append("The cost includes the transient from x0, which --warmup leaves out.")
    return lines + doubt_text(_in_order(found.diagnostics))


def _delivery_answer(found: Budget, answer: float) -> list[str]:
    key = found.parameter.key
    high = "1 or beyond" if found.high is None else f"{found.high:.3f}"
    shown = f"{answer:.3f} (95% interval: {found.low:.3f} to {high})"
    if found.low == found.high and answer:
        shown = f"{math.ceil(1e5 * answer) / 1e5:.5f}"  # rounded down, it might be unstable
    lines = [f"An average cost of {number(found.max_cost)} needs {key} = {shown}.", _there(found)]
    if found.upper is not None:
        upper = math.floor(1e3 * found.upper) / 1e3
        at_one = "" if found.best_value_meets else f", and at {key} = 1"
        lines.append(f"Beware: this controller misses that cost again above {upper:.3f}{at_one}.")
    return lines


def _slots_answer(found: Budget) -> list[str]:
    target, actuators = number(found.max_cost), found.parameter.best
    if found.answer is None:
        return [f"No medium is enough: with a slot for each actuator {_shortfall(found)}."]
    needs = f"medium.slots = {found.answer}, for {actuators} actuators"
    lines = [f"An average cost of {target} needs {needs}.", _there(found)]
    if found.low != found.high:
        high = found.high or f"over {actuators}"
        lines.append(f"It is close: the 95% interval is {found.low} to {high} slots.")
    return lines


def _delay_answer(found: Budget, delay: Delay, answer: float) -> list[str]:
    low = "none at all" if found.low is None else _seconds(found.low, delay)
    high = _seconds(found.high or answer, delay)
    interval = "" if found.low == found.high else f" (95% interval: {low} to {high})"
    allowed = f"{delay.key} = {_seconds(answer, delay)} s{interval}"
    lines = [f"An average cost of {number(found.max_cost)} allows {allowed}.", _there(found)]
    if answer == delay.longest:
        lines.append(f"No longer {delay.quantity} can be simulated.")
    elif delay.is_continuous:
        lines.append("Timing is exact, so the cost is a time average.")
    else:
        lines.append(f"Values were tried in steps of {delay.resolution:g} s.")
    if delay.quantity == "jitter" and answer > delay.stated_delay:
        lines.append(
            f"That is more than the delay, so transits take 0 to {answer + delay.stated_delay:.3g} "
            "s, and some take no time."
        )
    return lines


def _seconds(value: float, delay: Delay) -> str:
    """Never rounded up, since a little more might be unstable."""
    if not delay.is_continuous:
        return f"{value:g}"
    return f"{float(Context(4, ROUND_DOWN).create_decimal(str(value))):g}"


def _there(found: Budget) -> str:
    if found.exact:
        return f"There the long-run cost is {with_error(*found.cost)}, exactly."
    text = f"There the cost is {with_error(*found.cost)}, over {found.paths:,} paths."
    if found.predicted_cost is None:
        return text
    return f"{text} Without input bounds it is {number(found.predicted_cost)} in the long run."


def _shortfall(found: Budget) -> str:
    cost, target = with_error(*found.cost), number(found.max_cost)
    if found.diverged:
        outcome = f"{found.diverged:,} of {found.paths:,} paths diverge"
    elif found.verdict.status == "unstable":
        outcome = "the loop is unstable"
    elif found.verdict.status == "undecided" or "rounding" in found.diagnostics:
        outcome = "the loop fails under one rounding of its delays"
    elif found.cost.value > found.max_cost:
        outcome = f"the cost is {cost}, above {target}"
    else:
        outcome = f"the cost is {cost} in this run, but above {target} in the long run"
    return outcome


def _refusal(found: Budget) -> list[str]:
    key, best, link = found.parameter.key, found.parameter.best, _link(found)
    outcome = _shortfall(found)
    lines = [f"A perfect {link} is not enough: at {key} = {best:g} {outcome}."]
    if perfect := found.perfect_link:
        there = f"this controller costs {with_error(*perfect.cost)}"
        if perfect.diverged:
            there = f"{perfect.diverged:,} of {found.paths:,} paths diverge"
        lines = [
            f"No value of {key} is enough: at {best:g} {outcome}.",
            f"That link still loses or delays packets. On a perfect {link} {there}.",
        ]
    is_delay = isinstance(found.parameter, Delay)
    hopeful = found.high if is_delay else found.low
    if hopeful is not None:
        reach = f"up to {hopeful:g} s" if is_delay else f"down to {hopeful:.3f}"
        lines.append(f"It is close: the 95% interval reaches {reach}.")
    return lines


def _bound_line(found: Budget) -> str:
    parameter, poorest, floor = found.parameter, found.bound_allows, found.perfect_link_bound
    key, link = parameter.key, _link(found)
    if isinstance(parameter, Slots):
        return f"With a slot for each actuator, no controller costs less than {bound_text(floor)}."
    if poorest is None:
        perfect = f"a perfect {link} the lower bound is {bound_text(floor)}"
        if floor > found.max_cost:
            return f"No {link} suffices for any controller: on {perfect}."
        return f"In the long run no controller could meet it by {key} alone. On {perfect}."
    if isinstance(parameter, Delay):
        if poorest == parameter.longest:
            return f"The lower bound on the cost rules out no {key} up to {poorest:g} s."
        too_long = poorest + parameter.resolution
        return f"In the long run no controller could meet it at {key} = {too_long:g} s or more."
    if poorest == 0:
        return f"The lower bound on the cost rules out no {link}."
    return f"In the long run no controller could meet it below {key} = {poorest:.3g}."


def _link(found: Budget) -> str:
    return "sensor link" if found.parameter.key.startswith("sensor") else "link"
