"""A report for any of our folders. Plotting libraries load only when one is written."""

from os import PathLike
from pathlib import Path

from lossyloop.launch.record.folders import REPORT_FILE, STEPS_FILE, SUMMARY_FILE, read_versioned
from lossyloop.launch.record.results import load_run
from lossyloop.scenario.errors import ScenarioError
from lossyloop.study.budgets.specification import LINK_FOLDER, Specification
from lossyloop.study.comparing.results import COMPARE_FOLDER, Comparison
from lossyloop.study.paper.reproduction import COMPARISON_FILE, REPRODUCTION_FORMAT
from lossyloop.study.risks.store import RISK_FOLDER, load_risk
from lossyloop.study.sweeps.store import MANIFEST_FILE, load_sweep
from lossyloop.study.verifying.results import VERIFY_FOLDER


def report(folder: str | PathLike[str]) -> Path:
    """Write report.html and figures/ for the results of a run or of a study.

    Args:
        folder: The folder that `run` wrote, or a study such as `sweep` or `risk`.

    Returns:
        The path of report.html.
    """
    if not isinstance(folder, str | PathLike):
        raise ScenarioError("report needs a folder's path. Give out= to run or sweep to keep one.")
    folder = Path(folder)
    if (folder / MANIFEST_FILE).exists():
        from lossyloop.reports.pages.sweep_report import write_sweep_report

        write_sweep_report(load_sweep(folder), folder)
    elif (folder / COMPARISON_FILE).exists():
        from lossyloop.reports.pages.reproduction_report import write_reproduction_report

        keys = ("settings", "points", "observations")
        write_reproduction_report(
            read_versioned(folder / SUMMARY_FILE, REPRODUCTION_FORMAT, keys), folder
        )
    elif (folder / RISK_FOLDER.manifest).exists():
        from lossyloop.reports.pages.risk_report import write_risk_report

        write_risk_report(load_risk(folder), folder)
    elif (folder / COMPARE_FOLDER.manifest).exists():
        from lossyloop.reports.pages.compare_report import write_compare_report

        write_compare_report(COMPARE_FOLDER.load_summary(folder, Comparison), folder)
    elif (folder / VERIFY_FOLDER.manifest).exists():
        from lossyloop.reports.verifications.page import write_verify_report

        write_verify_report(folder)
    elif (folder / LINK_FOLDER.manifest).exists():
        from lossyloop.reports.pages.link_report import write_link_report

        write_link_report(LINK_FOLDER.load_summary(folder, Specification), folder)
    elif (folder / STEPS_FILE).exists():
        from lossyloop.reports.pages.run_report import write_run_report

        write_run_report(load_run(folder), folder)
    else:
        raise ScenarioError(
            f"{folder} holds no results. Name the folder of a run, a sweep or a reproduction."
        )
    return folder / REPORT_FILE
