"""A comparison in plain words, for the terminal and the report alike."""

import math

from lossyloop.protocol.datagrams import MAX_BODY_BYTES
from lossyloop.readers.phrases import counted, listed
from lossyloop.reports.comparisons import tuning
from lossyloop.reports.comparisons.tuning import label, percent
from lossyloop.reports.diagnostics import DIAGNOSTICS
from lossyloop.reports.risks.text import causes_text, time_text
from lossyloop.reports.risks.text import remarks as risk_remarks
from lossyloop.reports.wording import number, rough_number, with_error
from lossyloop.reports.wording import verdict as stability_text
from lossyloop.scenario.errors import argument
from lossyloop.study.comparing.choice import NEGLIGIBLE
from lossyloop.study.comparing.results import CandidateResult, Comparison, RoundedUp, Row
from lossyloop.study.estimates.statistics import t_factor

HEADER = (
    "Controller",
    "Cost",
    "Excess",
    "At worst",
    "Packets",
    "Bytes/step",
    "Paths",
    "",
)
_MOST_NAMED = 3
_OBJECTIONS = {
    "diverged": "diverged",
    "no_long_run": "infinite long-run cost",
    "unstable": "not stable in mean square",
    "timing": "stability depends on timing",
    "rounding": "much worse with delays rounded up",
    "fragile": "ruined at worst",
    "less_robust": "less robust",
    "hopeless": "dropped early",
    "packets": "too many packets",
    "crossings": "over a limit too often",
}
# The mean-square bound is not shown, and a task counts its transients on purpose.
_TELLING_DIAGNOSTICS = ("short_run", "heavy_tails", "rare_differences")
_DESIGN_FOR_TICKS = 'To design for a receiver that acts on ticks, set actuator.timing = "tick".'


def cost_margin(candidate: CandidateResult) -> float:
    """Half of the cost's 95% interval."""
    return float(t_factor(candidate.paths) * (candidate.average_cost_stderr or 0))


def rows(found: Comparison) -> list[list[str]]:
    return [_row(found, candidate) for candidate in found.candidates]


def early_row(row: Row) -> str:
    """A line of the table as it grows."""
    name = f"your {row.name}" if row.is_yours else row.name
    cost = number(row.cost) if math.isfinite(row.cost) else "diverged"
    return f"  {name:<52} {cost:<12} {counted(row.paths, 'path')}"


def method_text(found: Comparison) -> str:
    steps = counted(found.steps, "step")
    if found.warmup:
        steps += f", of which the first {found.warmup:,} are left out"
    text = (
        f"Each path has {steps}, with the same noise and losses for all. A row with fewer paths "
        "is set beside the choice on those alone. Intervals are 95%."
    )
    if any(each.objection == "hopeless" for each in found.candidates):
        text += " One that was dropped early ran shorter paths, which showed it to be dearer."
    return text


def refusals(found: Comparison) -> list[str]:
    return [f"Not tried: {each.name}, since {each.reason}" for each in found.refused]


def verdict(found: Comparison) -> list[str]:
    """A few sentences: which to use, its cost, its traffic and its safety."""
    chosen = found.chosen
    if chosen is None:
        return list(filter(None, [_none_holds(found), _own_hazard(found)]))
    sentences = [
        f"{_choice(chosen)} {_cost(found, chosen)} {_own(found, chosen)}".strip(),
        tuning.worst_cases(found, chosen),
        tuning.caution(found),
        _rounding(chosen),
        _own_hazard(found),
        tuning.retuning(found),
        tuning.integral_action(found),
        _ties(found),
        f"{_traffic(found, chosen)} {_thrift(found, chosen)}".strip(),
        _datagrams(found, chosen),
        _safety(found, chosen),
        _weights(found),
        _export(found),
    ]
    return [sentence for sentence in sentences if sentence]


def hazards(found: Comparison) -> list[str]:
    """Those sentences of the verdict that must not be overlooked."""
    chosen = found.chosen
    rounding = _rounding(chosen) if chosen and chosen.suffers_rounded_up else ""
    lost = tuning.worst_cases(found, chosen) if chosen and chosen.worst_cost is None else ""
    return list(filter(None, [lost, rounding, _own_hazard(found)]))


def warnings(found: Comparison) -> list[str]:
    """The diagnostics of the figures that the verdict quotes."""
    chosen, own = found.chosen, found.own
    if chosen is None:
        return []
    lines = []
    if chosen.objection == "crossings":
        lines.append(
            f"No candidate keeps to the state limits: the choice is over one in "
            f"{rough_number(chosen.limit_violation_percent or 0)}% of the steps."
        )
    for name in _TELLING_DIAGNOSTICS:
        if name in _diagnostics(found, chosen):
            lines.append(f"For the choice: {_diagnostic_text(name)}")
        elif name in _diagnostics(found, own):
            lines.append(f"For your controller: {_diagnostic_text(name)}")
    if fallbacks := sum(each.solver_fallbacks for each in found.candidates):
        lines.append(f"The solver failed in {fallbacks:,} solves, and a fallback took its place.")
    return lines


def _diagnostic_text(name: str) -> str:
    return DIAGNOSTICS[name].text.replace("run.steps", argument("steps"))


def _diagnostics(found: Comparison, candidate: CandidateResult) -> list[str]:
    """A task is not meant to settle."""
    ignored = () if found.long_run else ("short_run",)
    return [
        name
        for name in candidate.diagnostics
        if name in _TELLING_DIAGNOSTICS and name not in ignored
    ]


def _row(found: Comparison, candidate: CandidateResult) -> list[str]:
    remarks = [DIAGNOSTICS[name].label for name in _diagnostics(found, candidate)]
    if candidate.diverged:
        return [label(candidate), *[""] * 5, str(candidate.paths), _diverged(candidate)]
    if candidate.objection == "hopeless":
        cost = f"about {rough_number(candidate.average_cost or 0)}"
        return [label(candidate), cost, *[""] * 4, str(candidate.paths), _OBJECTIONS["hopeless"]]
    if not candidate.fits_datagram:
        remarks.append("too large for UDP")
    if candidate.objection:
        remarks.insert(0, _OBJECTIONS[candidate.objection])
    elif candidate.suffers_rounded_up:
        remarks.insert(0, _OBJECTIONS["rounding"])
    elif candidate.guaranteed:
        remarks.insert(0, "guaranteed")
    return [
        label(candidate),
        with_error(candidate.average_cost, cost_margin(candidate)),
        _beside(candidate),
        tuning.worst_cell(candidate),
        f"{candidate.packet_share:.0%}",
        f"{candidate.bytes_per_step:,.0f}",
        str(candidate.paths),
        ", ".join(remarks),
    ]


def _diverged(candidate: CandidateResult | RoundedUp) -> str:
    return f"diverged on {candidate.diverged} of {counted(candidate.paths, 'path')}"


def _beside(candidate: CandidateResult) -> str:
    if candidate.recommended:
        return "the choice"
    if candidate.tie:
        return "a tie"
    if candidate.excess is None:
        return ""
    excess, margin = candidate.difference
    return f"{'+' if excess > 0 else '-'}{percent(abs(excess))} ± {percent(margin)}"


def _choice(chosen: CandidateResult) -> str:
    if chosen.own:
        return f"Keep {label(chosen)}."
    if chosen.retuned:
        return f"Retune your {chosen.kind}."
    return f"Use {chosen.name}."


def _cost(found: Comparison, chosen: CandidateResult) -> str:
    cost, margin, limit = chosen.average_cost, cost_margin(chosen), chosen.lower_bound
    text = f"{'As modelled, it' if found.by_worst_case else 'It'} costs {with_error(cost, margin)}"
    if not found.long_run:
        return f"{text} over this run, transients included."
    if not limit or cost is None:
        return f"{text}."
    least = f"{number(limit)}, the least that any controller can reach on this link"
    if found.lower_bound_caveat:
        least = f"{number(limit)}, the limit for linear estimators"
    if found.bound_is_of_model:
        least = f"{number(limit)}, the limit for the model in the place of [truth]"
    if abs(cost - limit) <= margin:
        return f"{text}, which cannot be told from {least}."
    if cost < limit and not found.bound_is_of_model:
        return f"{text}. That is below the long-run limit of {number(limit)}, so it is too low."
    return f"{text}, which is {cost / limit:.3g} times {least}."


def _own(found: Comparison, chosen: CandidateResult) -> str:
    own = found.own
    yours = "Your present tuning" if chosen.retuned else f"Your {own.name}"
    if own is chosen:
        return ""
    if own.tie:
        return f"{yours} is as good, so you may keep it."
    if own.diverged:
        return f"{yours} {_diverged(own)}."
    cost = f"{yours} costs {with_error(own.average_cost, cost_margin(own))}"
    if own.objection:
        return f"{cost}, but is set aside: {_OBJECTIONS[own.objection]}."
    excess, _ = own.difference
    if excess <= 0:
        return f"{cost}, but more in its worst case."
    if excess > 1:
        return f"{cost}, {rough_number(1 + excess)} times as much."
    return f"{cost}, {percent(excess)} more on the same paths."


def _own_hazard(found: Comparison) -> str:
    """What the simulated cost of the user's controller does not show."""
    own = found.own
    if own.stability in ("unstable", "undecided"):
        return f"With your {own.name}, {own.reasons[0]}."
    if own.rounded_up and own.rounded_up.much_worse and not own.recommended:
        return f"With delays rounded up, your {own.name} {_outcome(own.rounded_up)}."
    return ""


def _outcome(late: RoundedUp) -> str:
    if late.diverged or late.cost_ratio is None:
        return _diverged(late)
    return f"costs {late.cost_ratio:.3g} times as much"


def _rounding(chosen: CandidateResult) -> str:
    if not chosen.rounded_up:
        return ""
    text = f"These costs round delays down. Rounded up, the choice {_outcome(chosen.rounded_up)}"
    if chosen.suffers_rounded_up:
        return f"{text}, and no candidate does much better. {_DESIGN_FOR_TICKS}"
    return f"{text}."


def _datagrams(found: Comparison, chosen: CandidateResult) -> str:
    if chosen.fits_datagram:
        return ""
    text = (
        f"Its commands can outgrow the {MAX_BODY_BYTES:,} bytes of a datagram, so it cannot run "
        "over UDP."
    )
    for each in found.candidates:
        if each.fits_datagram and not each.objection:
            return f"{text} The best that can is {label(each)}, which is {_price(found, each)}."
    return text


def _price(found: Comparison, candidate: CandidateResult) -> str:
    return "as cheap" if candidate.tie else f"{percent(_excess(found, candidate))} dearer"


def _excess(found: Comparison, candidate: CandidateResult) -> float:
    """Over the choice, in the cost by which that was made."""
    least = found.chosen and found.chosen.worst_cost
    if found.by_worst_case and least and candidate.worst_cost:
        return candidate.worst_cost / least - 1
    return candidate.difference[0]


def _ties(found: Comparison) -> str:
    tied = sorted((each for each in found.candidates if each.tie), key=lambda c: not c.own)
    if not tied:
        return ""
    names = [label(each) for each in tied]
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED:] = [f"{len(names) - _MOST_NAMED} more"]
    return (
        f"It is a tie with {listed(names)}: the difference is within chance, "
        f"or under {NEGLIGIBLE:.1%}."
    )


def _traffic(found: Comparison, chosen: CandidateResult) -> str:
    share, size = chosen.packet_share, chosen.bytes_per_step
    when = "every step" if share > 0.995 else f"{share:.0%} of the steps"
    rate = f"{size:,.0f} bytes a step"
    if found.dt:
        rate += f" ({rough_number(size / found.dt)} a second)"
    return f"It sends in {when}, {rate}."


def _thrift(found: Comparison, chosen: CandidateResult) -> str:
    """What half the packets would cost."""
    halves = [
        each
        for each in found.candidates
        if each.settings.get("controller.packet_share") == 0.5 and not each.objection
    ]
    if not halves or chosen.packet_share < 0.75 or halves[0].tie:
        return ""
    half = halves[0]
    return (
        f"Half the packets would cost {percent(_excess(found, half))} more: "
        f"see {argument('max_packet_share', 0.5)}."
    )


def _safety(found: Comparison, chosen: CandidateResult) -> str:
    own = found.own
    yours = ""
    if own is not chosen and own.risk and own.risk != chosen.risk:
        yours = f" With yours, {_failure(found, own)}."
    text = f"Stability is {stability_text(chosen.reasons)}."
    if chosen.guaranteed:
        return text + yours
    risk = chosen.risk
    if found.crossing_chance is None:
        text += " With limits in plant.x_max, `lossyloop risk` gives the time to failure."
    elif found.by_worst_case:
        text += " `lossyloop risk` gives the time to failure in the worst case."
    elif chosen.suffers_rounded_up:
        text += " Its time to failure depends on the rounding: ask `lossyloop risk`."
    else:
        text += f" With the choice, {_failure(found, chosen)}.{yours}"
        if risk and risk.diagnostics:
            text += f" Only bounds are known, since {causes_text(risk.diagnostics)}."
        text = " ".join([text, *risk_remarks(risk)]) if risk else text
        if not (risk and risk.converged):
            text += " `lossyloop risk` looks further."
    safe = [each for each in found.candidates if each.guaranteed and not each.objection]
    if safe:
        text += f" For a guarantee, {safe[0].name} is {_price(found, safe[0])}."
    return text


def _failure(found: Comparison, candidate: CandidateResult) -> str:
    """Where splitting gave no bound beyond the paths' own length, they say more."""
    risk = candidate.risk
    steps = candidate.paths * (found.steps - found.warmup)
    crossings = candidate.limit_violation_percent or 0
    spotless = f"no state crossed a limit in the {steps:,} steps that were counted"
    if risk is None:
        over = f"a state was over a limit in {rough_number(crossings)}% of the steps"
        return over if crossings else spotless
    is_weak = not risk.mean_steps_to_failure_high and risk.mean_steps_to_failure_low < steps
    if is_weak and not (crossings or candidate.diverged or "rounding" in risk.diagnostics):
        return spotless
    return f"the mean time until a state crosses a limit is {time_text(risk)}"


def _weights(found: Comparison) -> str:
    is_tuned = any("cost.R" in each.settings for each in found.candidates if each.recommended)
    keys = [f"{'cost' if is_tuned else 'controller'}.{key}" for key in found.default_weights]
    if not keys:
        return ""
    return (
        f"The cost is x'Qx + u'Ru, with the default of 1 for {' and '.join(keys)}. "
        "State weights that say what matters to you: the choice follows them."
    )


def _export(found: Comparison) -> str:
    if found.export_refusal:
        return f"The choice cannot be exported as C, because {found.export_refusal}."
    return "`lossyloop export` writes the choice as C." if found.exportable else ""


def _none_holds(found: Comparison) -> str:
    objections = {each.objection for each in found.candidates}
    if found.lower_bound is None:
        return (
            "No controller can work on this link: the least possible long-run cost is infinite. "
            "`lossyloop check` says why, and `lossyloop budget` finds the link that would do."
        )
    if "fragile" in objections:
        return (
            "No candidate holds the plant in every case of [uncertainty], so none is recommended. "
            "Narrow its ranges, improve the link, or widen the input bounds."
        )
    if objections & {"timing", "rounding"}:
        return (
            "No candidate holds the plant with delays rounded both down and up, so none is "
            f"recommended. {_DESIGN_FOR_TICKS}"
        )
    if "packets" in objections:
        return (
            f"No candidate holds the plant on {found.max_packet_share:.0%} of the packets. "
            f"Raise {argument('max_packet_share')}, or improve the link."
        )
    return (
        "No candidate holds the plant, so none is recommended. Try a better link, wider input "
        "bounds, or a start nearer to the target."
    )
