"""The report of a sweep."""

from collections import Counter
from pathlib import Path
from typing import Any

from lossyloop.reports.pages import sweep_figures as figures
from lossyloop.reports.pages.page import Page, report_page
from lossyloop.reports.pages.sweep_finding import finding, warning_text
from lossyloop.reports.sweeps import tables
from lossyloop.reports.wording import LABELS, verdict
from lossyloop.study.sweeps.ranking import Ranking, rank
from lossyloop.study.sweeps.results import SweepResult
from lossyloop.study.sweeps.store import Sweep

_MOST_ROWS = 2000
_MOST_AXES = 3
# One table of all metrics would be wider than the page.
_COST_METRICS = ("average_cost", "mean_square_state", "mean_square_bound", "actuator_energy")
_OTHER_METRICS = tuple(name for name in LABELS if name not in _COST_METRICS)
_DIFFERENCE_METRICS = (
    "average_cost",
    "mean_square_state",
    "actuator_energy",
    "packets_sent",
    "bytes_sent",
)


def write_sweep_report(stored: Sweep, folder: Path) -> None:
    sweep = stored.result
    with report_page(folder, f"Sweep of {sweep.scenario}") as page:
        _add_finding(page, sweep)
        _add_verdicts(page, sweep)
        for remark in dict.fromkeys([*tables.remarks(stored), *stored.summary.get("warnings", ())]):
            page.text(remark, good=False)
        _add_figures(page, sweep)
        _add_tables(page, sweep)


def _add_finding(page: Page, sweep: SweepResult) -> None:
    ranking = rank(sweep)
    for paragraph in finding(sweep, ranking):
        page.text(paragraph)
    if warning := warning_text(sweep):
        page.text(warning, good=False)
    key = _axis_keys(sweep.vary)[0]
    if any(contest.leaders for contest in ranking.contests):
        _add_ranking(page, sweep, key, ranking)
    if any(cell.diverged for cell in sweep.cells):
        page.heading("Paths that diverged")
        figure = figures.diverged_figure(sweep, key)
        page.figure("diverged", figure, "The share of paths that diverged")


def _add_ranking(page: Page, sweep: SweepResult, key: str, ranking: Ranking) -> None:
    description = f"{LABELS[ranking.metric]}, with 95% intervals"
    page.figure("finding", figures.finding_figure(sweep, key, ranking), description)
    caption = "Bars are 95% intervals."
    if ranking.key:
        caption += " Cells are ranked path by path, which is surer than their bars suggest."
    if ranking.metric != "average_cost":
        caption += f" Costs are not ranked, since {ranking.key} changes what they measure."
    page.text(caption)


def _add_verdicts(page: Page, sweep: SweepResult) -> None:
    cells_by_reasons = Counter(tuple(cell.reasons) for cell in sweep.cells)
    for reasons, count in cells_by_reasons.items():
        page.text(
            f"In {count} of {len(sweep.cells)} cells, stability is {verdict(list(reasons))}.",
            good=not reasons,
        )


def _axis_keys(vary: dict[str, list[Any]]) -> list[str]:
    """The keys to plot against: numbers if there are any, and those with most values first."""
    varied = [key for key in vary if len(vary[key]) > 1]
    varied.sort(key=lambda key: len(vary[key]), reverse=True)
    if not varied:
        return [""]
    numeric = [key for key in varied if figures.all_numbers(vary[key])]
    return numeric[:_MOST_AXES] if numeric else varied[:1]


def _add_figures(page: Page, sweep: SweepResult) -> None:
    keys = _axis_keys(sweep.vary)
    for number, key in enumerate(keys, 1):
        page.heading(f"Metrics against {key}" if key else "Metrics")
        figure = figures.metrics_figure(sweep, key)
        page.figure(f"metrics-{number}", figure, "Each metric, with 95% intervals")
    page.text(
        "Bars are 95% intervals, by Student's t. Cells in which paths diverged are left out. "
        f"A figure shows at most {figures.MOST_LINES} lines; the tables hold all cells."
    )
    page.heading("Cost against packets sent")
    figure = figures.trade_figure(sweep, keys[0])
    page.figure("cost-against-packets", figure, "Average cost against packets sent")
    page.heading("Mean square state at each step")
    page.figure("mean-square", figures.steps_figure(sweep), "The mean of |x|^2 at each step")


def _add_tables(page: Page, sweep: SweepResult) -> None:
    page.heading("Cells")
    caption = tables.caption(sweep)
    if len(sweep.cells) > _MOST_ROWS:
        caption += f" The first {_MOST_ROWS:,} are here; see sweep.csv."
    page.text(caption)
    for metrics in (_COST_METRICS, _OTHER_METRICS):
        header, rows = tables.cells_table(sweep, metrics)
        page.table(header, rows[:_MOST_ROWS])
    header, rows = tables.cases_table(sweep)
    if rows:
        page.heading("Cases")
        page.table(header, rows[:_MOST_ROWS])
    if steps := tables.steps_table(sweep):
        page.heading("Setpoint steps")
        page.table(steps[0], steps[1][:_MOST_ROWS])
    if sweep.differences:
        page.heading("Paired differences")
        header, rows = tables.differences_table(sweep, _DIFFERENCE_METRICS)
        page.table(header, rows[:_MOST_ROWS])
