"""The result of `verify`. The fields are the keys of its JSON."""

import math
from collections.abc import Iterable
from typing import Literal

from msgspec import Struct

from lossyloop.study.folder import StudyFolder, finite

Outcome = Literal["pass", "undecided", "fail"]
Method = Literal["exact", "sampling", "splitting", "stability"]

VERIFY_FOLDER = StudyFolder("verification", "verify.json", 1, {"study": "another verification"})

_GRAVITY: tuple[Outcome, ...] = ("pass", "undecided", "fail")


class Finding(Struct, frozen=True):
    """One requirement in one case. A figure is None if it is unknown or infinite."""

    case: str
    verdict: Outcome
    value: float | None
    low: float | None
    high: float | None
    method: Method
    paths: int
    doubts: tuple[str, ...]  # why the figure cannot give a pass


class Requirement(Struct, frozen=True):
    name: str  # its key in [require]
    limit: float
    verdict: Outcome
    worst_case: str
    value: float | None  # this and the next three are of the worst case
    low: float | None
    high: float | None
    margin: float | None  # 1 - value / limit, or with `high` where there is no value
    cases: tuple[Finding, ...]


class Verification(Struct, frozen=True):
    format: int
    scenario: str
    verdict: Outcome
    requirements: tuple[Requirement, ...]
    mission_seconds: float | None
    mission_steps: int | None  # None if no chance of failure is required
    effort: int
    versions: dict[str, str]
    # The verdict on stability, which no requirement asks for. Early folders lack it.
    stability: str | None = None
    reasons: tuple[str, ...] = ()


def judge(
    case: str,
    limit: float,
    interval: tuple[float | None, float, float],
    method: Method,
    paths: int = 0,
    doubts: tuple[str, ...] = (),
) -> Finding:
    """`interval` is the value and its two bounds. Only bounds without a doubt can give a pass."""
    value, low, high = interval
    high = math.inf if doubts else high
    verdict: Outcome = "fail" if low > limit else "pass" if high <= limit else "undecided"
    known = None if value is None else finite(value)
    return Finding(case, verdict, known, finite(low), finite(high), method, paths, doubts)


def in_the_worst_case(name: str, limit: float, findings: Iterable[Finding]) -> Requirement:
    def gravity(each: Finding) -> tuple[int, float]:
        size = each.high if each.value is None else each.value
        return _GRAVITY.index(each.verdict), math.inf if size is None else size

    cases = tuple(findings)
    worst = max(cases, key=gravity)
    size = gravity(worst)[1]
    margin = finite(1 - size / limit) if limit else None
    figures = worst.value, worst.low, worst.high
    return Requirement(name, limit, worst.verdict, worst.case, *figures, margin, cases)


def gravest(outcomes: Iterable[Outcome]) -> Outcome:
    return max(outcomes, key=_GRAVITY.index)
