"""What `compare` says of the other cases, and of the tuning."""

from lossyloop.readers.phrases import counted
from lossyloop.reports.wording import number, rough_number
from lossyloop.study.comparing.cases import ROUNDED_UP, USUAL_GAIN_ERROR
from lossyloop.study.comparing.results import CandidateResult, Comparison

_PASSED_OVER = ("fragile", "less_robust", "rounding")


def label(candidate: CandidateResult) -> str:
    return f"your {candidate.name}" if candidate.own or candidate.retuned else candidate.name


def percent(share: float) -> str:
    return f"{rough_number(round(100 * share, 3))}%"


def worst_cell(candidate: CandidateResult) -> str:
    if candidate.worst_case is None:
        return ""
    return "lost" if candidate.worst_cost is None else f"{candidate.worst_cost:.3g}"


def worst_cases(found: Comparison, chosen: CandidateResult) -> str:
    """Nothing, for a comparison of an earlier release."""
    if chosen.worst_case is None:
        return ""
    own = found.own
    text = f"{_cases_tried(found)} The choice {_at_worst(chosen)}"
    if own is not chosen and own.worst_case and not own.diverged:
        text += f", and yours {_at_worst(own)}"
    if chosen.worst_cost is None:
        return f"{text}. No candidate holds the plant in all of these, so check your model well."
    if found.by_worst_case:
        return f"{text}. Cases are no proof for what lies between them."
    return f"{text}. State your own ranges in [uncertainty]."


def _cases_tried(found: Comparison) -> str:
    if found.by_worst_case:
        stated = [name for name in found.cases if name != ROUNDED_UP]
        return f"It is chosen by the worst of {counted(len(stated) + 1, 'case')} of [uncertainty]."
    has_delay = any("delay +" in name for name in found.cases)
    later = ", and one more step of delay" if has_delay else ""
    return f"It was also tried with the gain {USUAL_GAIN_ERROR:.0%} off{later}."


def _at_worst(candidate: CandidateResult) -> str:
    if candidate.worst_cost is None:
        return f"loses the plant with {candidate.worst_case}"
    return f"costs {number(candidate.worst_cost)} at worst ({candidate.worst_case})"


def caution(found: Comparison) -> str:
    """What it costs to pass over the one that is cheapest as modelled."""
    cheaper = [
        each
        for each in found.candidates
        if each.objection in (None, *_PASSED_OVER) and each.worst_case and not each.tie
        if each.excess_high is not None and each.excess_high < 0
    ]
    if not cheaper:
        return ""
    boldest = min(cheaper, key=lambda each: each.difference[0])
    return (
        f"Robustness has a price: as modelled, {label(boldest)} costs "
        f"{percent(-boldest.difference[0])} less, but it {_at_worst(boldest)}."
    )


def retuning(found: Comparison) -> str:
    retuned = next((each for each in found.candidates if each.retuned), None)
    if retuned is None or retuned.recommended or retuned.objection:
        return ""
    gains = [
        f"{key} = {retuned.settings[f'controller.{key}']}"
        for key in ("kp", "ki", "kd", "K")
        if f"controller.{key}" in retuned.settings
    ]
    text = ", ".join(gains)
    if not 0 < len(text) < 80:
        text = "its settings in summary.json"
    worst = f", and {number(retuned.worst_cost)} at worst" if retuned.worst_cost else ""
    return (
        f"To keep your {found.own.name}, retune it: with {text} it costs "
        f"{number(retuned.average_cost)}{worst}. That goes by cost alone, so see its margins "
        "with `lossyloop check`, and its overshoot with `lossyloop run`."
    )


def integral_action(found: Comparison) -> str:
    if not found.integral_action:
        return ""
    text = "Your controller has integral action, so ours have reference.offset_free."
    if "reference.track" in found.own.settings:
        text += " For all alike, the input that cancels noise.mean is left out of the cost."
    return text
