"""The page of a comparison: the verdict, and the table of candidates with its chart."""

from lossyloop.reports.comparisons import table
from lossyloop.reports.comparisons import verdict as wording
from lossyloop.reports.comparisons.tuning import label
from lossyloop.reports.figures.intervals import Chart, Intervals, Mark, Row
from lossyloop.reports.figures.style import BLUE, GREEN, GREY, ORANGE, VERMILION
from lossyloop.reports.pages.page import Page
from lossyloop.reports.pages.subject import Subject
from lossyloop.reports.wording import number
from lossyloop.study.comparing.results import CandidateResult, Comparison

_WIDEST = 5  # times the choice's cost. Dearer ones would flatten the differences that matter.


def compare_page(found: Comparison, subject: Subject) -> Page:
    chosen = found.chosen
    answer, *others = wording.verdict(found)
    hazards = wording.hazards(found)
    is_lost = chosen and chosen.worst_case and chosen.worst_cost is None
    is_good = chosen is not None and not (is_lost or chosen.suffers_rounded_up)
    page = Page(f"Which controller for {found.scenario}", answer, good=is_good)
    page.warn(*hazards, *wording.warnings(found), *found.notes)
    page.about(subject.facts)
    page.figure("compare", "Each candidate's cost, as in the table", Intervals([_chart(found)]))
    if len({each.paths for each in found.candidates if each.excess is not None}) > 1:
        page.text(
            "Each cost is the mean of its own paths. Where those differ in number, go by the "
            "table's excess, which sets each beside the choice on the same paths."
        )
    page.table(table.HEADER, table.rows(found))
    for text in others:
        if text not in hazards:
            page.text(text)
    if found.controller_table:
        page.code(found.controller_table)
    if step := wording.next_step(found):
        page.text(step)
    page.start_details()
    page.heading("Method")
    for text in (table.method_text(found), *table.refusals(found)):
        page.text(text)
    return page


def _chart(found: Comparison) -> Chart:
    chosen, line = found.chosen, None
    cost = (chosen and chosen.average_cost) or 0.0
    bound = chosen and chosen.lower_bound
    if found.long_run and bound and bound * _WIDEST > cost:
        line = f"lower bound {number(bound)}", bound
    highest = _WIDEST * max(cost, (chosen and chosen.worst_cost) or 0.0) or float("inf")
    rows = [_row(each, highest) for each in found.candidates]
    return Chart("Average cost, with its 95% interval", rows, line)


def _row(candidate: CandidateResult, highest: float) -> Row:
    name, cost = label(candidate), candidate.average_cost
    if candidate.diverged or cost is None:
        return Row(name, remark="diverged")
    if candidate.objection == "hopeless":
        return Row(name, remark="dropped early")
    if cost > highest:
        return Row(name, remark=f"off the scale, at {number(cost)}")
    margin = table.cost_margin(candidate)
    marks = [Mark(cost, max(cost - margin, 0.0), cost + margin, *_style(candidate))]
    if candidate.worst_case:
        worst = candidate.worst_cost
        is_shown = worst is not None and worst <= highest
        marks.append(
            Mark(worst, label="at worst", colour=VERMILION, marker="x")
            if is_shown
            else Mark(float("inf"), label="at worst: off the scale", colour=VERMILION)
        )
    return Row(name, marks)


def _style(candidate: CandidateResult) -> tuple[str, str, str]:
    """Its words in the key, its colour and its marker."""
    if candidate.recommended:
        return "the choice", GREEN, "D"
    if candidate.objection:
        return "set aside", GREY, "v"
    return ("yours", ORANGE, "s") if candidate.own else ("others", BLUE, "o")
