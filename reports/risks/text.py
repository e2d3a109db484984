"""A risk's answer in plain words."""

import math
from collections.abc import Callable

from lossyloop.readers.phrases import counted
from lossyloop.reports.cases.text import scope_text
from lossyloop.reports.wording import Facts, reason_facts
from lossyloop.scenario.errors import argument
from lossyloop.scenario.stability.verdict_text import stability_sentence
from lossyloop.study.risks.figures import Figure
from lossyloop.study.risks.results import Figures, Risk, Rounding

_DIAGNOSTICS = {
    "unsettled": "the loop had not settled within the steps that were simulated",
    "no_failure": "no lasting way to fail was found",
    "trend": "the rate of failure was still changing",
    "scatter": "the replicas disagree",
    "contradicted": "plain sampling failed more often than splitting allows",
    "unsplit": "only plain sampling was done",
    "rounding": "it may be far worse if delays are rounded the other way",
}
# What leaves a loop unsettled, where the model tells.
_OBSTACLES = {
    "slow_mode": "a slow mode goes on moving the loop after the steps that were simulated",
    "schedule": "the setpoint changes after the steps that were simulated",
    "slow_link": "the link has bad spells that outlast the steps that were simulated",
}
_DAY = 86_400
_UNITS = (("years", 365.25 * _DAY), ("days", _DAY), ("hours", 3600), ("minutes", 60))
_NOTABLE = 0.01
CONFIDENCE = "Intervals and bounds are at 95%."


def answer(found: Risk) -> str:
    case = " in the worst case" if found.worst_case else ""
    return f"{found.scenario}: the mean time to failure{case} is {time_text(found)}."


def time_text(found: Risk) -> str:
    """The mean time to failure, to stand alone: with that of the other rounding, if it is worse."""
    _, other = found.roundings or (None, None)
    if other and other.mean_steps_to_failure_low < found.mean_steps_to_failure_low:
        return f"{_time(found)}, or {_time(other)} with {_way(other)}"
    return _time(found)


def _way(rounding: Rounding) -> str:
    return f"delays rounded {'up' if rounding.timing == 'tick' else 'down'}"


def _time(found: Figures) -> str:
    """With its interval, or its bounds."""
    seconds = found.mean_seconds
    return _figure(seconds, duration) if seconds else _figure(found.mean_steps, _steps)


def risk_facts(found: Risk) -> Facts:
    facts = [("Mean time to failure", _time(found))]
    if found.mission_seconds is not None:
        facts.append(("In steps", _figure(found.mean_steps, _steps)))
    return [*facts, *key_facts(found), *reason_facts(found.reasons or ())]


def key_facts(found: Risk) -> Facts:
    """Those that the answer does not give."""
    mission = counted(found.mission_steps, "step")
    if found.mission_seconds is not None:
        mission = duration(found.mission_seconds)
    facts = [(f"Chance of failure within {mission}", _chance(found))]
    if found.worst_case:
        facts.append(("Worst case", found.worst_case))
    for rounding in found.roundings or ():
        facts.append((f"Mean time, {_way(rounding)}", _time(rounding)))
        facts.append((f"Chance, {_way(rounding)}", _chance(rounding)))
    return facts


def case_facts(found: Risk) -> Facts:
    """The mean time to failure in each case, if there are any."""
    return [(case.name, _time(case) + ", screened" * case.screened) for case in found.cases or ()]


def causes_text(diagnostics: tuple[str, ...], obstacle: str | None = None) -> str:
    """Why there are only bounds."""
    causes = _DIAGNOSTICS | {"unsettled": _OBSTACLES.get(obstacle or "", _DIAGNOSTICS["unsettled"])}
    return "; ".join(causes.get(name, name) for name in diagnostics)


def convergence_text(found: Risk) -> str:
    """Empty if all has converged."""
    diagnostics = found.diagnostics or found.probability_diagnostics
    if not diagnostics:
        return ""
    what = "The mean time" if found.diagnostics else "The chance within the mission"
    if "rounding" in diagnostics:
        return (
            f"{what} has bounds and no figure: {_DIAGNOSTICS['rounding']}. "
            'A real receiver rounds them up, as actuator.timing = "tick" does.'
        )
    why = causes_text(diagnostics, found.unsettled_by)
    mend = f"Try more {argument('paths')} than {found.paths:,}."
    if {"unsettled", "trend"} & set(diagnostics):
        mend = f"Try more {argument('steps')} than {found.steps:,}."
    if found.unsettled_by:
        mend += f" A shorter {argument('mission')} may get a figure."
    if "no_failure" in diagnostics:
        mend = "Failure may be impossible, or too rare to find."
    if "unsplit" in diagnostics:
        mend = "`lossyloop risk` looks further."
    return f"{what} has not converged, so it has bounds and no figure: {why}. {mend}"


def stability_text(found: Risk) -> str:
    """Empty for what an early release stored."""
    return "" if found.reasons is None else stability_sentence(found.stability, found.reasons)


def remarks(found: Risk) -> list[str]:
    lines = []
    if found.cases:
        lines += scope_text(len(found.cases))
    early = found.warmup_failure_probability
    if early > _NOTABLE and early * found.mean_steps_to_failure_low > 5 * found.warmup:
        lines.append(
            f"The start from x0 is the risky part: about {early:.0%} of the paths fail within "
            f"{found.warmup:,} steps, and the mean time is mostly that of the others."
        )
    if (found.diverged_share or 0) > _NOTABLE:
        lines.append(
            f"In {found.diverged_share:.0%} of the failures the state ran away without "
            "crossing a limit. Limit that state, or that side, too."
        )
    if found.timing == "exact":
        lines.append(
            "The limits are watched at the samples. A brief crossing between two is missed."
        )
    if found.replayed:
        lines.append(
            "The link replays a record, so no outage is longer than the record's longest. "
            "For rarer ones, use the law that `lossyloop fit` gives."
        )
    return lines


def failure_text(found: Risk) -> str:
    """Empty if no failure was found."""
    failure = found.typical_failure
    if failure is None:
        return ""
    ending = "the state runs away"
    if failure.state is not None:
        ending = f"{failure.state} passes {failure.limit:g} {failure.unit}".rstrip()
    outages = {
        "command": failure.command_outage_steps,
        "measurement": failure.sensor_outage_steps,
    }
    causes = [
        f"up to {counted(count, noun)} lost in a row" for noun, count in outages.items() if count
    ]
    causes = causes or ["no packet lost"]
    if failure.saturated_steps:
        causes.append(f"{counted(failure.saturated_steps, 'step')} at an input's bound")
    opening = "A typical failure" if found.converged else "One failure that was found"
    traced = counted(failure.steps_traced, "step")
    return f"{opening}: {ending}. The {traced} before it had {', and '.join(causes)}."


def effort_text(found: Risk) -> str:
    return (
        f"From {found.paths:,} paths of {found.steps:,} steps in {found.replicas} "
        f"replicas, split by the importance function {found.importance}."
    )


def _figure(figure: Figure, show: Callable[[float], str]) -> str:
    value, low, high, _ = figure
    if value is not None:
        return f"{show(value)} ({show(low)} to {show(high)})"
    return f"at least {show(low)}" + ("" if high == math.inf else f", and at most {show(high)}")


def _chance(found: Figures) -> str:
    value = found.failure_probability
    low, high = found.failure_probability_low, found.failure_probability_high
    if value is not None:
        return f"{value:.3g} ({low:.3g} to {high:.3g})"
    bounds = [f"at least {_two_digits(min(low, 0.999), math.floor)}"] if low else []
    if high <= 0.99:
        bounds.append(f"at most {_two_digits(high, math.ceil)}")
    return ", and ".join(bounds) or "unknown"


def _two_digits(bound: float, outwards: Callable[[float], int]) -> str:
    unit = 10.0 ** (math.floor(math.log10(max(bound, 1e-300))) - 1)
    return f"{outwards(round(bound / unit, 9)) * unit:.2g}"


def _steps(steps: float) -> str:
    return f"{_rounded(steps)} steps"


def duration(seconds: float) -> str:
    for unit, length in _UNITS:
        if seconds >= 2 * length:
            return f"{_rounded(seconds / length)} {unit}"
    return f"{_rounded(seconds)} s"


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if 100 <= value < 1e6 else f"{value:.3g}"
