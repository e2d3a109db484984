"""The report of a verification."""

from pathlib import Path

from lossyloop.launch.record.folders import SCENARIO_FILE
from lossyloop.reports.pages.page import report_page
from lossyloop.reports.verifications import text
from lossyloop.scenario.load import load_stored
from lossyloop.study.verifying.results import VERIFY_FOLDER, Verification


def write_verify_report(folder: Path) -> None:
    found = VERIFY_FOLDER.load_summary(folder, Verification)
    toml = load_stored(folder / SCENARIO_FILE).to_toml()
    with report_page(folder, f"Verification of {found.scenario}") as page:
        page.text(text.answer(found), good=found.verdict == "pass")
        page.table(text.HEADER, text.rows(found))
        for remark in text.remarks(found):
            page.text(remark)
        for requirement in found.requirements:
            page.heading(text.label(found, requirement))
            page.table(text.CASE_HEADER, text.case_rows(requirement))
        page.scenario(toml)
