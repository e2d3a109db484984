"""A report for any of our folders. Plotting libraries load only when one is written."""

from os import PathLike
from pathlib import Path

from lossyloop.launch.record.folders import (
    REPORT_FILE,
    SCENARIO_FILE,
    STEPS_FILE,
    SUMMARY_FILE,
    read_versioned,
)
from lossyloop.launch.record.results import load_run, step_chunks
from lossyloop.reports.pages.budget_page import link_page
from lossyloop.reports.pages.compare_page import compare_page
from lossyloop.reports.pages.page import Page
from lossyloop.reports.pages.reproduction_page import reproduction_page
from lossyloop.reports.pages.risk_page import risk_page
from lossyloop.reports.pages.subject import Subject
from lossyloop.reports.pages.verify_page import verify_page
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.load import load_stored
from lossyloop.study.budgets.specification import LINK_FOLDER, Specification
from lossyloop.study.comparing.results import COMPARE_FOLDER, Comparison
from lossyloop.study.paper.reproduction import COMPARISON_FILE, REPRODUCTION_FORMAT
from lossyloop.study.risks.store import RISK_FOLDER, load_risk
from lossyloop.study.sweeps.ranking import rank
from lossyloop.study.sweeps.store import MANIFEST_FILE, load_sweep
from lossyloop.study.verifying.results import VERIFY_FOLDER, Verification


def report(folder: str | PathLike[str]) -> Path:
    """Write report.html and figures/ for the results of a run or of a study.

    Args:
        folder: The folder that `run` wrote, or a study such as `sweep` or `risk`.

    Returns:
        The path of report.html.
    """
    if not isinstance(folder, str | PathLike):
        raise ScenarioError("report needs a folder's path. Give out= to run or sweep to keep one.")
    from lossyloop.reports.pages.rendering import write_page

    write_page(_page_of(Path(folder)), Path(folder))
    return Path(folder, REPORT_FILE)


def _page_of(folder: Path) -> Page:
    if (folder / MANIFEST_FILE).exists():
        from lossyloop.reports.pages.sweep_page import sweep_page

        sweep = load_sweep(folder)
        return sweep_page(sweep, rank(sweep.result), Subject.of_sweep(sweep.result))
    if (folder / COMPARISON_FILE).exists():
        keys = ("settings", "points", "observations")
        return reproduction_page(read_versioned(folder / SUMMARY_FILE, REPRODUCTION_FORMAT, keys))
    if (folder / RISK_FOLDER.manifest).exists():
        risk = load_risk(folder)
        return risk_page(risk, Subject.stored(risk.summary.scenario, folder))
    if (folder / COMPARE_FOLDER.manifest).exists():
        comparison = COMPARE_FOLDER.load_summary(folder, Comparison)
        return compare_page(comparison, Subject.stored(comparison.scenario, folder))
    if (folder / VERIFY_FOLDER.manifest).exists():
        found = VERIFY_FOLDER.load_summary(folder, Verification)
        toml = load_stored(folder / SCENARIO_FILE).to_toml()
        return verify_page(found, Subject.stored(found.scenario, folder), toml)
    if (folder / LINK_FOLDER.manifest).exists():
        link = LINK_FOLDER.load_summary(folder, Specification)
        return link_page(link, Subject.stored(link.scenario, folder))
    if (folder / STEPS_FILE).exists():
        from lossyloop.reports.pages.run_report import run_page

        run = load_run(folder)
        return run_page(run, step_chunks(run.scenario, folder))
    raise ScenarioError(
        f"{folder} holds no results. Name the folder of a run, a sweep or a reproduction."
    )
