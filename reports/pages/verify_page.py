"""The page of a verification: each requirement beside its limit, and then case by case."""

import math

from lossyloop.reports.figures.intervals import Chart, Intervals, Mark, Row
from lossyloop.reports.figures.style import BLUE, ORANGE, VERMILION
from lossyloop.reports.next_steps import after_verify
from lossyloop.reports.pages.page import Page
from lossyloop.reports.pages.subject import Subject
from lossyloop.reports.verifications import text
from lossyloop.reports.wording import number
from lossyloop.study.verifying.results import Finding, Requirement, Verification

_STYLES = {"fail": (VERMILION, "X"), "undecided": (ORANGE, "s"), "pass": (BLUE, "o")}
_MOST_CASES = 8  # of a requirement, in the figure


def verify_page(found: Verification, subject: Subject, toml: str) -> Page:
    is_good = found.verdict == "pass"
    page = Page(f"Verification of {found.scenario}", text.answer(found), good=is_good)
    page.warn(*subject.notes)
    page.about(subject.facts)
    page.table(text.HEADER, text.rows(found))
    for remark in text.remarks(found):
        page.text(remark)
    if step := after_verify(found.verdict):
        page.text(step.text())
    charts = [_chart(found, each) for each in found.requirements]
    page.figure("verify", "Each requirement's worst cases, beside its limit", Intervals(charts))
    page.start_details()
    for requirement in found.requirements:
        page.heading(text.label(found, requirement))
        page.table(text.CASE_HEADER, text.case_rows(requirement))
    page.scenario(toml)
    return page


def _chart(found: Verification, requirement: Requirement) -> Chart:
    def gravity(case: Finding) -> tuple[int, float]:
        return list(_STYLES).index(case.verdict), -(math.inf if case.high is None else case.high)

    worst = sorted(requirement.cases, key=gravity)[:_MOST_CASES]
    title = f"{text.label(found, requirement)}: at most {number(requirement.limit)}"
    if len(worst) < len(requirement.cases):
        title += f" (the {len(worst)} worst cases)"
    return Chart(title, list(map(_row, worst)), ("limit", requirement.limit))


def _row(case: Finding) -> Row:
    if case.low is None:
        return Row(case.case, remark="infinite")
    high = math.inf if case.high is None else case.high
    return Row(case.case, [Mark(case.value, case.low, high, case.verdict, *_STYLES[case.verdict])])
