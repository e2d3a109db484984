"""The first sentence of `check`, for the terminal and a notebook alike."""

from lossyloop.reports.wording import verdict
from lossyloop.study.checking import Check


def check_answer(found: Check) -> str:
    scenario = found.scenario
    return f"{scenario.name}: stability is {verdict(list(scenario.verdict.reasons[:1]))}."
