"""The verdict on a controller that must meet several cases: the gravest of theirs."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

from lossyloop.scenario.stability.verdict import Status, Verdict
from lossyloop.scenario.uncertainty.cases import Case
from lossyloop.scenario.uncertainty.ranges import AS_MODELLED


def gravity(verdict: Verdict) -> int:
    return get_args(Status).index(verdict.status)


def worst_verdict(cases: Sequence[Case]) -> Verdict:
    name, scenario = max(cases, key=lambda case: gravity(case.scenario.verdict))
    reasons = list(scenario.verdict.reasons)
    for index, reason in enumerate(reasons):
        if reason not in cases[0].scenario.verdict.reasons:
            reasons[index] = in_case(
                name, re.sub(r"(the plant of )?\[truth\]", "the plant", reason)
            )
    answers = {case.scenario.verdict.mean_square_stable for case in cases}
    stable = False if False in answers else None if None in answers else True
    return replace(scenario.verdict, reasons=tuple(reasons), mean_square_stable=stable)


def in_case(name: str, clause: str) -> str:
    return clause if name == AS_MODELLED else f'in the case "{name}", {clause}'
