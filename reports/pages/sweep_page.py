"""The page of a sweep."""

from functools import partial
from typing import Any

from lossyloop.readers.phrases import listed
from lossyloop.reports.figures import sweep as figures
from lossyloop.reports.pages.page import Page
from lossyloop.reports.pages.subject import Subject
from lossyloop.reports.sweeps import tables
from lossyloop.reports.sweeps.finding import finding, sweep_answer, warning_text
from lossyloop.reports.wording import LABELS, OF_A_QP
from lossyloop.study.sweeps.ranking import Ranking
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


def sweep_page(stored: Sweep, ranking: Ranking, subject: Subject) -> Page:
    sweep = stored.result
    has_leaders = any(contest.leaders for contest in ranking.contests)
    page = Page(f"Sweep of {sweep.scenario}", sweep_answer(sweep, ranking), good=has_leaders)
    for paragraph in finding(sweep, ranking)[1:]:
        page.text(paragraph)
    page.warn(warning_text(sweep), *subject.notes)
    page.about(subject.facts)
    key = _axis_keys(sweep.vary)[0]
    if has_leaders:
        _add_ranking(page, sweep, key, ranking)
    if any(cell.diverged for cell in sweep.cells):
        page.heading("Paths that diverged")
        draw = partial(figures.diverged_figure, sweep, key)
        page.figure("diverged", "The share of paths that diverged", draw)
    _add_verdicts(page, sweep)
    page.warn(*tables.remarks(stored), *stored.summary.get("warnings", ()))
    _add_cells(page, sweep)
    page.start_details()
    _add_figures(page, sweep)
    _add_tables(page, sweep)
    return page


def _add_ranking(page: Page, sweep: SweepResult, key: str, ranking: Ranking) -> None:
    description = f"{LABELS[ranking.metric]}, with 95% intervals"
    page.figure("finding", description, partial(figures.finding_figure, sweep, key, ranking))
    caption = "Bars are 95% intervals."
    if ranking.keys:
        caption += " Cells are ranked path by path, which is surer than their bars suggest."
    if ranking.metric != "average_cost":
        caption += f" Costs are not ranked, since what they measure goes by {listed(ranking.keys)}."
    page.text(caption)


def _add_verdicts(page: Page, sweep: SweepResult) -> None:
    say = page.text if all(cell.guaranteed for cell in sweep.cells) else page.warn
    for text in tables.stability_texts(sweep):
        say(text)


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
        draw = partial(figures.metrics_figure, sweep, key)
        page.figure(f"metrics-{number}", "Each metric, with 95% intervals", draw)
    page.text(
        "Bars are 95% intervals, by Student's t. Cells in which paths diverged are left out. "
        f"A figure shows at most {figures.MOST_LINES} lines; the tables hold all cells."
    )
    page.heading("Cost against packets sent")
    draw = partial(figures.trade_figure, sweep, keys[0])
    page.figure("cost-against-packets", "Average cost against packets sent", draw)
    page.heading("Mean square state at each step")
    page.figure(
        "mean-square", "The mean of |x|^2 at each step", partial(figures.steps_figure, sweep)
    )


def _add_cells(page: Page, sweep: SweepResult) -> None:
    page.heading("Cells")
    caption = tables.caption(sweep)
    if len(sweep.cells) > _MOST_ROWS:
        caption += f" The first {_MOST_ROWS:,} are here; see sweep.csv."
    page.text(caption)
    header, rows = tables.cells_table(sweep, _COST_METRICS)
    page.table(header, rows[:_MOST_ROWS])


def _add_tables(page: Page, sweep: SweepResult) -> None:
    page.heading("The cells' other metrics")
    has_qp = any(cell.metrics["solves"].value for cell in sweep.cells if "solves" in cell.metrics)
    metrics = [name for name in _OTHER_METRICS if has_qp or name not in OF_A_QP]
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
