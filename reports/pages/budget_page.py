"""The pages of `budget`: a link's specification, the poorest value of a key, a survival time."""

from functools import partial

from msgspec import convert

from lossyloop.reports.budgets import specification as words
from lossyloop.reports.budgets.running import Answer
from lossyloop.reports.figures.intervals import Chart, Intervals, Mark, Row
from lossyloop.reports.figures.region import region_figure
from lossyloop.reports.pages.page import Page
from lossyloop.reports.pages.subject import Subject
from lossyloop.reports.wording import Facts, number
from lossyloop.study.budgets.specification import Specification
from lossyloop.study.estimates.statistics import t_factor


def link_page(found: Specification, subject: Subject) -> Page:
    page = Page(f"The link for {found.scenario}", words.headline(found), good=True)
    page.table([], words.specification_facts(found))
    page.warn(*words.specification_warnings(found), *subject.notes)
    renamed = {"Command link": "In the place of"}  # lest it be taken for the specification
    page.about([(renamed.get(name, name), value) for name, value in subject.facts])
    page.heading("Where the loop holds")
    description = "The latencies and losses at which the cost is met"
    page.figure("region", description, partial(region_figure, found))
    page.text(
        "Each mark is a link that was tried, on which every command takes the whole "
        "latency. The shading joins the last that met the cost "
        "with room for sampling error: between the marks it is an estimate."
    )
    page.heading("What it rests on")
    page.text(" ".join(words.specification_remarks(found)))
    page.heading("The worst corner")
    page.code(words.corner_toml(found))
    return page


def budget_page(answer: Answer, subject: Subject) -> Page:
    record = answer.record
    if record["key"] == "link":
        return link_page(convert(record, Specification), subject)
    is_outage = record["key"] == "outage"
    quantity = "survival_steps" if is_outage else _quantity(answer)
    page = Page("Budget", answer.headline, good=record[quantity] is not None)
    page.warn(*record["warnings"], *subject.notes)
    page.about(subject.facts)
    charts = [_outage_chart(answer)] if is_outage else _search_charts(answer)
    page.table([], answer.facts or _cost_facts(charts[-1]))
    page.figure("budget", "The answer, with its interval", Intervals(charts))
    page.text(" ".join(answer.remarks))
    return page


def _outage_chart(answer: Answer) -> Chart:
    record = answer.record
    steps = -1 if record["survival_steps"] is None else record["survival_steps"]
    rows = []
    for length, tried in ((steps, record["at_survival"]), (steps + 1, record["one_step_longer"])):
        if tried:
            share = tried["failed"] / tried["paths"]
            mark = Mark(share, tried["chance_low"], tried["chance_high"])
            rows.append(Row(f"{length:,} lost in a row", [mark]))
    allowed = f"allowed: {record['chance']:g}", record["chance"]
    return Chart("Chance of crossing a limit", rows, allowed)


def _quantity(answer: Answer) -> str:
    """Such as "delivery". The record holds the answer under that name."""
    return next(key.removeprefix("limit_") for key in answer.record if key.startswith("limit_"))


def _search_charts(answer: Answer) -> list[Chart]:
    record, quantity = answer.record, _quantity(answer)
    target = f"to meet: {number(record['max_cost'])}", record["max_cost"]
    values = [
        Row(name, [mark])
        for name, mark in (
            ("This controller", Mark(*(record[quantity + end] for end in ("", "_low", "_high")))),
            ("Any controller, at best", Mark(record[f"limit_{quantity}"])),
        )
        if mark.value is not None
    ]
    charts = [Chart(record["key"], values), Chart("Average cost", _cost_rows(answer), target)]
    return [chart for chart in charts if chart.rows]


def _cost_rows(answer: Answer) -> list[Row]:
    record, quantity = answer.record, _quantity(answer)
    name = "Cost there" if record[quantity] is not None else f"Cost at the best {quantity}"
    cost = record["average_cost"]
    margin = float(t_factor(record["paths"])) * (record["average_cost_stderr"] or 0.0)
    rows = [Row(name, [Mark(cost, cost - margin, cost + margin)])]
    if record["diverged"]:
        rows = [Row(name, remark="diverged")]
    if record["predicted_cost"] is not None and not record["exact"]:
        rows.append(Row("In the long run, without input bounds", [Mark(record["predicted_cost"])]))
    return rows


def _cost_facts(chart: Chart) -> Facts:
    """The answer is left to its sentence, which rounds it the safe way."""
    return [(row.name, row.remark or number(row.marks[0].value)) for row in chart.rows]
