"""A comparison in plain words, for the terminal and the report alike."""

from collections.abc import Mapping
from typing import Any

from lossyloop.protocol.datagrams import MAX_BODY_BYTES
from lossyloop.readers.phrases import counted
from lossyloop.reports.diagnostics import DIAGNOSTICS
from lossyloop.reports.risk_text import remarks as risk_remarks
from lossyloop.reports.risk_text import time_text
from lossyloop.reports.wording import number, rough_number, with_error
from lossyloop.reports.wording import verdict as stability_text
from lossyloop.scenario.errors import argument
from lossyloop.study.comparing.choice import NEGLIGIBLE, OBJECTIONS
from lossyloop.study.estimates.statistics import t_factor
from lossyloop.study.risks.figures import DOUBTS as RISK_DOUBTS

Record = Mapping[str, Any]

HEADER = ("Controller", "Cost", "Beside the choice", "Packets", "Bytes/step", "Paths", "")
_MOST_NAMED = 3
# The mean-square bound is not shown, and a task counts its transients on purpose.
_TELLING_DOUBTS = ("short_run", "heavy_tails", "rare_differences")
_DESIGN_FOR_TICKS = 'To design for a receiver that acts on ticks, set actuator.timing = "tick".'


def chosen_of(found: Record) -> Record | None:
    return next((each for each in found["candidates"] if each["recommended"]), None)


def own_of(found: Record) -> Record:
    own: Record = next(each for each in found["candidates"] if each["own"])
    return own


def label(candidate: Record) -> str:
    return f"your {candidate['name']}" if candidate["own"] else str(candidate["name"])


def cost_margin(candidate: Record) -> float:
    """Half of the cost's 95% interval."""
    return float(t_factor(candidate["paths"]) * (candidate["average_cost_stderr"] or 0))


def rows(found: Record) -> list[list[str]]:
    return [_row(found, candidate) for candidate in found["candidates"]]


def method_text(found: Record) -> str:
    steps = counted(found["steps"], "step")
    if found["warmup"]:
        steps += f", of which the first {found['warmup']:,} are left out"
    text = (
        f"Each path has {steps}, with the same noise and losses for all. A row with fewer paths "
        "is set beside the choice on those alone. Intervals are 95%."
    )
    if any(each["objection"] == "hopeless" for each in found["candidates"]):
        text += " One that was dropped early ran shorter paths, which showed it to be dearer."
    return text


def refusals(found: Record) -> list[str]:
    return [f"Not tried: {each['name']}, since {each['reason']}" for each in found["refused"]]


def verdict(found: Record) -> list[str]:
    """A few sentences: which to use, its cost, its traffic and its safety."""
    chosen = chosen_of(found)
    if chosen is None:
        return list(filter(None, [_none_holds(found), _own_hazard(found)]))
    sentences = [
        f"{_choice(chosen)} {_cost(found, chosen)} {_own(found, chosen)}".strip(),
        _rounding(chosen),
        _own_hazard(found),
        _ties(found),
        f"{_traffic(found, chosen)} {_thrift(found, chosen)}".strip(),
        _datagrams(found, chosen),
        _safety(found, chosen),
        _weights(found),
    ]
    return [sentence for sentence in sentences if sentence]


def hazards(found: Record) -> list[str]:
    """Those sentences of the verdict that must not be overlooked."""
    chosen = chosen_of(found)
    rounding = _rounding(chosen) if chosen and suffers_rounded_up(chosen) else ""
    return list(filter(None, [rounding, _own_hazard(found)]))


def warnings(found: Record) -> list[str]:
    """The doubts about the figures that the verdict quotes."""
    chosen, own = chosen_of(found), own_of(found)
    if chosen is None:
        return []
    lines = []
    if chosen["objection"] == "crossings":
        lines.append(
            f"No candidate keeps to the state limits: the choice is over one in "
            f"{rough_number(chosen['limit_violation_percent'])}% of the steps."
        )
    for name in _TELLING_DOUBTS:
        if name in _doubts(found, chosen):
            lines.append(f"For the choice: {_doubt_text(name)}")
        elif name in _doubts(found, own):
            lines.append(f"For your controller: {_doubt_text(name)}")
    if fallbacks := sum(each["solver_fallbacks"] for each in found["candidates"]):
        lines.append(f"The solver failed in {fallbacks:,} solves, and a fallback took its place.")
    return lines


def _doubt_text(name: str) -> str:
    return DIAGNOSTICS[name].text.replace("run.steps", argument("steps"))


def _doubts(found: Record, candidate: Record) -> list[str]:
    """A task is not meant to settle."""
    ignored = () if found["long_run"] else ("short_run",)
    return [name for name in candidate["doubts"] if name in _TELLING_DOUBTS and name not in ignored]


def _row(found: Record, candidate: Record) -> list[str]:
    remarks = [DIAGNOSTICS[name].label for name in _doubts(found, candidate)]
    if candidate["diverged"]:
        return [label(candidate), *[""] * 4, str(candidate["paths"]), _diverged(candidate)]
    if candidate["objection"] == "hopeless":
        cost = f"about {rough_number(candidate['average_cost'])}"
        return [label(candidate), cost, *[""] * 3, str(candidate["paths"]), OBJECTIONS["hopeless"]]
    if candidate.get("fits_datagram") is False:
        remarks.append("too large for UDP")
    if candidate["objection"]:
        remarks.insert(0, OBJECTIONS[candidate["objection"]])
    elif suffers_rounded_up(candidate):
        remarks.insert(0, OBJECTIONS["rounding"])
    elif candidate["guaranteed"]:
        remarks.insert(0, "guaranteed")
    return [
        label(candidate),
        with_error(candidate["average_cost"], cost_margin(candidate)),
        _beside(candidate),
        f"{candidate['packet_share']:.0%}",
        f"{candidate['bytes_per_step']:,.0f}",
        str(candidate["paths"]),
        ", ".join(remarks),
    ]


def _diverged(candidate: Record) -> str:
    return f"diverged on {candidate['diverged']} of {counted(candidate['paths'], 'path')}"


def _beside(candidate: Record) -> str:
    if candidate["recommended"]:
        return "the choice"
    if candidate["tie"]:
        return "a tie"
    if candidate["excess"] is None:
        return ""
    sign = "+" if candidate["excess"] > 0 else "-"
    margin = candidate["excess_high"] - candidate["excess"]
    return f"{sign}{_percent(abs(candidate['excess']))} ± {_percent(margin)}"


def _percent(share: float) -> str:
    return f"{rough_number(round(100 * share, 3))}%"


def _choice(chosen: Record) -> str:
    if chosen["own"]:
        return f"Keep {label(chosen)}."
    return f"Use {chosen['name']}."


def _cost(found: Record, chosen: Record) -> str:
    cost, margin, limit = chosen["average_cost"], cost_margin(chosen), chosen["cost_limit"]
    text = f"It costs {with_error(cost, margin)}"
    if not found["long_run"]:
        return f"{text} over this run, transients included."
    if not limit:
        return f"{text}."
    least = f"{number(limit)}, the least that any controller can reach on this link"
    if found["cost_limit_caveat"]:
        least = f"{number(limit)}, the limit for linear estimators"
    if found["limit_is_of_model"]:
        least = f"{number(limit)}, the limit for the model in the place of [truth]"
    if abs(cost - limit) <= margin:
        return f"{text}, which cannot be told from {least}."
    if cost < limit and not found["limit_is_of_model"]:
        return f"{text}. That is below the long-run limit of {number(limit)}, so it is too low."
    return f"{text}, which is {cost / limit:.3g} times {least}."


def _own(found: Record, chosen: Record) -> str:
    own = own_of(found)
    yours = f"Your {own['name']}"
    if own is chosen:
        return ""
    if own["tie"]:
        return f"{yours} is as good, so you may keep it."
    if own["diverged"]:
        return f"{yours} {_diverged(own)}."
    cost = f"{yours} costs {with_error(own['average_cost'], cost_margin(own))}"
    if own["objection"]:
        return f"{cost}, but is set aside: {OBJECTIONS[own['objection']]}."
    if own["excess"] > 1:
        return f"{cost}, {rough_number(1 + own['excess'])} times as much."
    return f"{cost}, {_percent(own['excess'])} more on the same paths."


def _own_hazard(found: Record) -> str:
    """What the simulated cost of the user's controller does not show."""
    own = own_of(found)
    if own.get("stability") in ("unstable", "undecided"):
        return f"With your {own['name']}, {own['reasons'][0]}."
    if suffers_rounded_up(own) and not own["recommended"]:
        return f"With delays rounded up, your {own['name']} {_fate_rounded_up(own)}."
    return ""


def suffers_rounded_up(candidate: Record) -> bool:
    late = candidate.get("rounded_up")
    return bool(late and late["much_worse"])


def _fate_rounded_up(candidate: Record) -> str:
    late = candidate["rounded_up"]
    if late["diverged"] or late["cost_ratio"] is None:
        return _diverged(late)
    return f"costs {late['cost_ratio']:.3g} times as much"


def _rounding(chosen: Record) -> str:
    if not chosen.get("rounded_up"):
        return ""
    text = f"These costs round delays down. Rounded up, the choice {_fate_rounded_up(chosen)}"
    if suffers_rounded_up(chosen):
        return f"{text}, and no candidate does much better. {_DESIGN_FOR_TICKS}"
    return f"{text}."


def _datagrams(found: Record, chosen: Record) -> str:
    if chosen.get("fits_datagram") is not False:
        return ""
    text = (
        f"Its commands can outgrow the {MAX_BODY_BYTES:,} bytes of a datagram, so it cannot run "
        "over UDP."
    )
    for each in found["candidates"]:
        if each["fits_datagram"] and not each["objection"]:
            return f"{text} The best that can is {label(each)}, which is {_price(each)}."
    return text


def _price(candidate: Record) -> str:
    return "as cheap" if candidate["tie"] else f"{_percent(candidate['excess'])} dearer"


def _ties(found: Record) -> str:
    tied = sorted((each for each in found["candidates"] if each["tie"]), key=lambda c: not c["own"])
    if not tied:
        return ""
    names = [label(each) for each in tied]
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED:] = [f"{len(names) - _MOST_NAMED} more"]
    return (
        f"It is a tie with {_listed(names)}: the difference is within chance, "
        f"or under {NEGLIGIBLE:.1%}."
    )


def _listed(names: list[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def _traffic(found: Record, chosen: Record) -> str:
    share, size = chosen["packet_share"], chosen["bytes_per_step"]
    when = "every step" if share > 0.995 else f"{share:.0%} of the steps"
    rate = f"{size:,.0f} bytes a step"
    if found["dt"]:
        rate += f" ({rough_number(size / found['dt'])} a second)"
    return f"It sends in {when}, {rate}."


def _thrift(found: Record, chosen: Record) -> str:
    """What half the packets would cost."""
    halves = [
        each
        for each in found["candidates"]
        if each["settings"].get("controller.packet_share") == 0.5 and not each["objection"]
    ]
    if not halves or chosen["packet_share"] < 0.75 or halves[0]["tie"]:
        return ""
    half = halves[0]
    return (
        f"Half the packets would cost {_percent(half['excess'])} more: "
        f"see {argument('max_packet_share', 0.5)}."
    )


def _safety(found: Record, chosen: Record) -> str:
    own = own_of(found)
    yours = ""
    if own is not chosen and own["risk"] and own["risk"] != chosen["risk"]:
        yours = f" With yours, {_failure(found, own)}."
    text = f"Stability is {stability_text(chosen['reasons'])}."
    if chosen["guaranteed"]:
        return text + yours
    risk = chosen["risk"]
    if found["crossing_chance"] is None:
        text += " With limits in plant.x_max, `lossyloop risk` gives the time to failure."
    elif suffers_rounded_up(chosen):
        text += " Its time to failure depends on the rounding: ask `lossyloop risk`."
    else:
        text += f" With the choice, {_failure(found, chosen)}.{yours}"
        text = " ".join([text, *_risk_doubts(risk), *risk_remarks(risk)]) if risk else text
        if not (risk and risk["converged"]):
            text += " `lossyloop risk` looks further."
    safe = [each for each in found["candidates"] if each["guaranteed"] and not each["objection"]]
    if safe:
        text += f" For a guarantee, {safe[0]['name']} is {_price(safe[0])}."
    return text


def _risk_doubts(risk: Record) -> list[str]:
    why = "; ".join(RISK_DOUBTS.get(name, name) for name in risk["doubts"])
    return [f"Only bounds are known, since {why}."] if why else []


def _failure(found: Record, candidate: Record) -> str:
    """Where splitting gave no bound beyond the paths' own length, they say more."""
    risk = candidate["risk"]
    steps = candidate["paths"] * (found["steps"] - found["warmup"])
    crossings = candidate["limit_violation_percent"]
    spotless = f"no state crossed a limit in the {steps:,} steps that were counted"
    if risk is None:
        over = f"a state was over a limit in {rough_number(crossings)}% of the steps"
        return over if crossings else spotless
    is_weak = not risk["mean_steps_to_failure_high"] and risk["mean_steps_to_failure_low"] < steps
    if is_weak and not (crossings or candidate["diverged"] or "rounding" in risk["doubts"]):
        return spotless
    return f"the mean time until a state crosses a limit is {time_text(risk)}"


def _weights(found: Record) -> str:
    keys = [f"controller.{key}" for key in found["default_weights"]]
    if not keys:
        return ""
    return (
        f"The cost is x'Qx + u'Ru, with the default of 1 for {' and '.join(keys)}. "
        "State weights that say what matters to you: the choice follows them."
    )


def _none_holds(found: Record) -> str:
    objections = {each["objection"] for each in found["candidates"]}
    if found["cost_limit"] is None:
        return (
            "No controller can work on this link: the least possible long-run cost is infinite. "
            "`lossyloop check` says why, and `lossyloop budget` finds the link that would do."
        )
    if objections & {"timing", "rounding"}:
        return (
            "No candidate holds the plant with delays rounded both down and up, so none is "
            f"recommended. {_DESIGN_FOR_TICKS}"
        )
    if "packets" in objections:
        return (
            f"No candidate holds the plant on {found['max_packet_share']:.0%} of the packets. "
            f"Raise {argument('max_packet_share')}, or improve the link."
        )
    return (
        "No candidate holds the plant, so none is recommended. Try a better link, wider input "
        "bounds, or a start nearer to the target."
    )
