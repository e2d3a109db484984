"""A comparison's verdict in plain words, for the terminal and the page alike."""

from lossyloop.protocol.datagrams import MAX_BODY_BYTES
from lossyloop.readers.phrases import listed
from lossyloop.reports.comparisons import tuning
from lossyloop.reports.comparisons.table import (
    OBJECTIONS,
    TELLING_DIAGNOSTICS,
    cost_margin,
    diagnostics_of,
    diverged_text,
)
from lossyloop.reports.comparisons.tuning import label, percent
from lossyloop.reports.diagnostics import DIAGNOSTICS
from lossyloop.reports.risks.text import causes_text, time_text
from lossyloop.reports.risks.text import remarks as risk_remarks
from lossyloop.reports.wording import number, rough_number, with_error
from lossyloop.scenario.errors import argument
from lossyloop.scenario.stability.verdict_text import stability_sentence
from lossyloop.study.comparing.choice import NEGLIGIBLE
from lossyloop.study.comparing.results import CandidateResult, Comparison, RoundedUp

_MOST_NAMED = 3
_DESIGN_FOR_TICKS = 'To design for a receiver that acts on ticks, set actuator.timing = "tick".'


def verdict(found: Comparison, *, verbose: bool = True) -> list[str]:
    """Which to use and its cost, then its safety. Its traffic and its ties are details."""
    chosen = found.chosen
    if chosen is None:
        return list(filter(None, [_none_holds(found), _own_hazard(found)]))
    sentences = [
        f"{_choice(chosen)} {_cost(found, chosen)} {_own(found, chosen)}".strip(),
        _safety(found, chosen),
        tuning.worst_cases(found, chosen),
        _rounding(chosen),
        _own_hazard(found),
        tuning.retuning(found),
        _datagrams(found, chosen),
        _weights(found),
        _export_refusal(found),
    ]
    if verbose:
        sentences += [
            tuning.caution(found),
            tuning.integral_action(found),
            _ties(found),
            f"{_traffic(found, chosen)} {_thrift(found, chosen)}".strip(),
        ]
    return [sentence for sentence in sentences if sentence]


def next_step(found: Comparison) -> str:
    if found.chosen is None:
        return ""
    export = ", and `lossyloop export` writes it as C" if found.exportable else ""
    return f"Next: `lossyloop verify` judges the choice by [require]{export}."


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
    for name in TELLING_DIAGNOSTICS:
        if name in diagnostics_of(found, chosen):
            lines.append(f"For the choice: {_diagnostic_text(name)}")
        elif name in diagnostics_of(found, own):
            lines.append(f"For your controller: {_diagnostic_text(name)}")
    for each in found.candidates:
        if each.solver_fallbacks and (each is chosen or each.own):
            lines.append(
                f"For {label(each)}, the solver failed in {each.solver_fallbacks:,} solves, and a "
                "fallback took its place."
            )
    return lines


def _diagnostic_text(name: str) -> str:
    return DIAGNOSTICS[name].text.replace("run.steps", argument("steps"))


def _choice(chosen: CandidateResult) -> str:
    if chosen.own:
        return f"Keep {label(chosen)}."
    if chosen.retuned:
        return f"Retune your {chosen.kind}."
    return f"Use {chosen.name}."


def _cost(found: Comparison, chosen: CandidateResult) -> str:
    cost, margin, bound = chosen.average_cost, cost_margin(chosen), chosen.lower_bound
    text = f"{'As modelled, it' if found.by_worst_case else 'It'} costs {with_error(cost, margin)}"
    if not found.long_run:
        return f"{text} over this run, transients included."
    if not bound or cost is None:
        return f"{text}."
    least = f"the lower bound of {number(bound)} for any controller"
    if found.lower_bound_caveat:
        least = f"the lower bound of {number(bound)} for linear estimators"
    if found.bound_is_of_model:
        least = f"the lower bound of {number(bound)} for the model in the place of [truth]"
    if abs(cost - bound) <= margin:
        return f"{text}, which cannot be told from {least}."
    if cost < bound and not found.bound_is_of_model:
        return f"{text}. That is below the lower bound of {number(bound)}, so it is too low."
    return f"{text}, which is {cost / bound:.3g} times {least}."


def _own(found: Comparison, chosen: CandidateResult) -> str:
    own = found.own
    yours = "Your present tuning" if chosen.retuned else f"Your {own.name}"
    if own is chosen:
        return ""
    if own.tie:
        return f"{yours} is as good, so you may keep it."
    if own.diverged:
        return f"{yours} {diverged_text(own)}."
    cost = f"{yours} costs {with_error(own.average_cost, cost_margin(own))}"
    if own.objection:
        return f"{cost}, but is set aside: {OBJECTIONS[own.objection]}."
    excess, _ = own.difference
    if excess <= 0:
        return f"{cost}, but more in its worst case."
    if excess > 1:
        return f"{cost}, {rough_number(1 + excess)} times as much."
    paths = "the same" if own.paths == chosen.paths else f"the {own.paths} shared"
    return f"{cost}, {percent(excess)} more on {paths} paths."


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
        return diverged_text(late)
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
    where = " at worst" if found.by_worst_case else ""
    return "as cheap" if candidate.tie else f"{percent(_excess(found, candidate))} dearer{where}"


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
        f"It is a tie with {listed(names)}: the difference is within sampling error, "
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
    text = stability_sentence(chosen.stability, chosen.reasons)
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


def _export_refusal(found: Comparison) -> str:
    if not found.export_refusal:
        return ""
    return f"The choice cannot be exported as C, because {found.export_refusal}."


def _none_holds(found: Comparison) -> str:
    objections = {each.objection for each in found.candidates}
    if found.lower_bound is None:
        return (
            "No controller can work on this link: the lower bound on the cost is infinite. "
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
