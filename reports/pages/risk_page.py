"""The page of a risk study: its figures, and the last steps of a typical failure."""

from lossyloop.reports.figures.intervals import Chart, Intervals, Mark, Row
from lossyloop.reports.figures.risk import failure_figure
from lossyloop.reports.pages.page import Page
from lossyloop.reports.pages.subject import Subject
from lossyloop.reports.risks import text as risk_text
from lossyloop.study.risks.results import Figures, Risk
from lossyloop.study.risks.store import StoredRisk

_MOST_CASES = 24  # in the figure
_LIKELY = 0.01  # a chance of failure within the mission that is bad news, if none is required


def risk_page(stored: StoredRisk, subject: Subject) -> Page:
    scenario, found, trace = stored
    allowed = (scenario.require and scenario.require.failure_chance) or _LIKELY
    is_good = found.failure_probability_high <= allowed
    page = Page(f"Risk of {found.scenario}", risk_text.answer(found), good=is_good)
    page.warn(risk_text.convergence_text(found), *subject.notes)
    page.about(subject.facts)
    page.table([], risk_text.risk_facts(found))
    method = f"{risk_text.effort_text(found)} {risk_text.CONFIDENCE}"
    for remark in filter(
        None, [risk_text.stability_text(found), *risk_text.remarks(found), method]
    ):
        page.text(remark)
    if trace is not None:
        page.heading("How it fails")
        page.text(risk_text.failure_text(found))
        figure = failure_figure(scenario.plant, trace, list(scenario.links))
        page.figure("failure", "The packets, inputs and states before a failure", figure)
        page.text("Dashed lines are bounds and limits. The longest outage is shaded.")
    cases = risk_text.case_facts(found)
    if cases:
        page.heading("Cases")
    if cases or trace is None:
        page.figure("time", "The mean time to failure", Intervals([_chart(found)]))
    if cases:
        page.table(["Case", "Mean time to failure"], cases)
    page.start_details()
    page.scenario(scenario.to_toml())
    return page


def _chart(found: Risk) -> Chart:
    """The most dangerous cases come first."""
    named: dict[str, Figures] = {case.name: case for case in found.cases or ()}
    rows = []
    for name, figures in (named or {"as modelled": found}).items():
        value, low, high, _ = figures.mean_seconds or figures.mean_steps
        rows.append(Row(name, [Mark(value, low, high)]))
    rows.sort(key=lambda row: row.marks[0].low or 0.0)
    unit = "s" if found.mean_seconds else "steps"
    return Chart(f"Mean time to failure [{unit}], with its 95% bounds", rows[:_MOST_CASES])
