"""The page of `check`, for a notebook: its findings, and what would lower the bound on the cost."""

import math

from lossyloop.reports.checks.answer import check_answer
from lossyloop.reports.checks.text import check_facts
from lossyloop.reports.figures.intervals import Chart, Intervals, Mark, Row
from lossyloop.reports.figures.style import BLUE, GREEN
from lossyloop.reports.pages.page import Page
from lossyloop.reports.pages.subject import Subject
from lossyloop.study.checking import Check


def check_page(found: Check) -> Page:
    scenario = found.scenario
    is_good = not scenario.verdict.may_be_unstable
    page = Page(f"Check of {scenario.name}", check_answer(found), good=is_good)
    page.about(Subject.of(scenario).facts)
    page.table([], check_facts(found))
    page.figure("bound", "The lower bound, without each fault", Intervals([_chart(found)]))
    return page


def _chart(found: Check) -> Chart:
    bound = found.bound
    rows = [_row("as it is", bound.total, BLUE)]
    for fault in sorted(bound.without, key=bound.without.__getitem__, reverse=True):
        name = "with an exact sensor" if fault == "sensing" else f"without {fault}"
        rows.append(_row(name, bound.without[fault], GREEN))
    rows.append(_row("with no loss, delay or sensor error", bound.floor, GREEN))
    return Chart("Lower bound on the average cost", rows)


def _row(name: str, bound: float | None, colour: str) -> Row:
    if bound is None or not math.isfinite(bound):
        return Row(name, remark="infinite" if bound == math.inf else "not known")
    return Row(name, [Mark(bound, colour=colour)])
