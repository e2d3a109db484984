"""The page of `export`, for a notebook: what was written, and how large it is."""

from lossyloop.export.exporting import Export
from lossyloop.reports import export_text
from lossyloop.reports.figures.intervals import Chart, Intervals, Mark, Row
from lossyloop.reports.pages.page import Page
from lossyloop.reports.pages.subject import Subject


def export_page(found: Export) -> Page:
    scenario, record = found.job.scenario, found.record
    answer = export_text.answer(found)
    if found.refusal:
        answer += f" {export_text.refusal(found)}"
    page = Page(f"Export of {scenario.name}", answer, good=not found.refusal)
    page.warn(*record["warnings"])
    page.about(Subject.of(scenario).facts)
    page.table([], export_text.facts(found))
    rows = [Row(name, [Mark(size)]) for name, size in record["bytes"].items() if size]
    page.figure("sizes", "The sizes of the tables and packets", Intervals([Chart("Bytes", rows)]))
    for text in (scenario.verdict.sentence, *export_text.remarks(found)):
        page.text(text)
    page.text(export_text.next_step(found))
    return page
