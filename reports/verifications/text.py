"""A verification in words: the answer, a line for each requirement, and what to do next."""

from lossyloop.readers.phrases import counted, listed
from lossyloop.reports.risks.text import duration
from lossyloop.reports.wording import number
from lossyloop.scenario.errors import argument
from lossyloop.scenario.stability.verdict_text import stability_sentence
from lossyloop.study.verifying.results import Finding, Requirement, Verification

HEADER = ("Requirement", "Limit", "Found", "Margin", "Verdict", "Worst case")
CASE_HEADER = ("Case", "Found", "Verdict", "Method")

_DOUBTS = {
    "unstable": "the loop is unstable in mean square",
    "diverged": "some paths diverged",
    "undecided": 'stability depends on how the delays are rounded: try actuator.timing = "exact"',
    "no_long_run": "no controller has a finite long-run cost on this link",
    "short_run": "the loop does not settle in the longest run",
    "heavy_tails": "rare outages decide the mean, so sampling may give too little",
    "long_mission": "an FMU or a Python controller cannot be simulated for so long a mission",
    "bounds": "the chance has only bounds, and `lossyloop risk` says why",
}


def answer(found: Verification) -> str:
    total = len(found.requirements)
    names = [each.name for each in found.requirements if each.verdict == found.verdict]
    cases = max(len(each.cases) for each in found.requirements)
    if found.verdict == "pass":
        where = f" in all {cases} cases" if cases > 1 else ""
        return f"{found.scenario}: pass. The loop meets {counted(total, 'requirement')}{where}."
    which = f"{len(names)} of {counted(total, 'requirement')}: {listed(names)}"
    if found.verdict == "fail":
        return f"{found.scenario}: fail. The loop misses {which}."
    return f"{found.scenario}: undecided, for {which}."


def rows(found: Verification) -> list[tuple[str, ...]]:
    return [
        (
            label(found, each),
            number(each.limit),
            _figure(each),
            "" if each.margin is None else _percent(each.margin),
            each.verdict,
            each.worst_case,
        )
        for each in found.requirements
    ]


def label(found: Verification, requirement: Requirement) -> str:
    if requirement.name != "failure_chance" or found.mission_steps is None:
        return requirement.name
    if found.mission_seconds is None:
        return f"failure_chance in {counted(found.mission_steps, 'step')}"
    return f"failure_chance in {duration(found.mission_seconds)}"


def case_rows(requirement: Requirement) -> list[tuple[str, ...]]:
    return [(each.case, _figure(each), each.verdict, _method(each)) for each in requirement.cases]


def remarks(found: Verification) -> list[str]:
    lines = []
    for each in found.requirements:
        worst = next(case for case in each.cases if case.case == each.worst_case)
        lines += [f"{each.name}: {_DOUBTS.get(doubt, doubt)}." for doubt in worst.doubts]
        if each.verdict == "undecided" and not worst.doubts:
            lines += _why_open(each, worst, found.effort)
    if found.reasons and found.verdict == "pass":
        lines.append(stability_sentence(found.stability, found.reasons))
    if any(len(each.cases) > 1 for each in found.requirements):
        lines.append("The cases are no proof for what lies between them.")
    return lines


def _why_open(requirement: Requirement, worst: Finding, effort: int) -> list[str]:
    name = requirement.name
    cause = _DOUBTS["bounds"] if worst.value is None else "the limit lies within the interval"
    more = f"{argument('effort', effort + 1)} allows four times the paths."
    return [f"{name}: {cause}.", f"{name}: it took {worst.paths:,} paths; {more}"]


def _figure(found: Finding | Requirement) -> str:
    if found.low is None:
        return "infinite"
    if found.low == found.high:
        return number(found.low)
    bounds = f"{number(found.low)} to {number(found.high)}"
    if found.high is None:
        bounds = f"at least {number(found.low)}"
    return bounds if found.value is None else f"{number(found.value)} ({bounds})"


def _method(finding: Finding) -> str:
    is_sampled = finding.method in ("sampling", "splitting")
    return f"{finding.method}, {finding.paths:,} paths" if is_sampled else finding.method


def _percent(share: float) -> str:
    return f"{share:+.1%}" if share > -10 else f"{number(1 - share)} times over"
