"""The report of a comparison: the verdict, and one chart of cost against packets."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter, PercentFormatter

from lossyloop.reports.comparisons import text as wording
from lossyloop.reports.comparisons.tuning import label
from lossyloop.reports.pages.page import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    VERMILION,
    report_page,
)
from lossyloop.reports.wording import number
from lossyloop.study.comparing.results import CandidateResult, Comparison

_WIDEST = 5  # times the choice's cost. Dearer ones would flatten the differences that matter.
_OTHER_STYLES = {"lqr": (GREEN, "D"), "mpc": (PURPLE, "^")}


def write_compare_report(found: Comparison, folder: Path) -> None:
    chosen = found.chosen
    with report_page(folder, f"Which controller for {found.scenario}") as page:
        first, *others = wording.verdict(found)
        hazards = wording.hazards(found)
        is_lost = chosen and chosen.worst_case and chosen.worst_cost is None
        page.text(first, good=chosen is not None and not (is_lost or chosen.suffers_rounded_up))
        for text in hazards:
            page.text(text, good=False)
        for text in wording.warnings(found):
            page.text(text, good=False)
        if chosen is not None and chosen.average_cost:
            page.figure("compare", _draw(found, chosen), "Each candidate's cost and packets")
        for text in others:
            if text not in hazards:
                page.text(text)
        if found.controller_table:
            page.code(found.controller_table)
        page.heading("All candidates")
        page.table(wording.HEADER, wording.rows(found))
        for text in (wording.method_text(found), *wording.refusals(found), *found.notes):
            page.text(text)


def _draw(found: Comparison, chosen: CandidateResult) -> Figure:
    """Each cost is the choice's plus the difference on shared paths, so that the draws cancel."""
    figure = Figure(figsize=(9, 4.8), layout="constrained")
    axes = figure.subplots()
    finite = [each for each in found.candidates if each.excess is not None]
    shown = [each for each in finite if 1 + each.difference[0] <= _WIDEST]
    planners = [each for each in shown if each.kind in ("ppc", "guarded-ppc")]
    _plot(axes, chosen, _frontier(planners), "whole plans, by packet_share", BLUE, "o", "-")
    _plot(axes, chosen, planners, None, BLUE, "o", "")
    sparse = sorted((each for each in shown if each.kind == "sparse"), key=lambda c: c.mu)
    _plot(axes, chosen, sparse, "sparse, by mu", ORANGE, "s", "--")
    for each in shown:
        if each not in planners and each not in sparse:
            colour, marker = _OTHER_STYLES.get(each.kind, (VERMILION, "v"))
            _plot(axes, chosen, [each], each.name, colour, marker)
    own = found.own
    if own in shown:
        _ring(axes, chosen, own, label(own), VERMILION, 17)
    _ring(axes, chosen, chosen, f"the choice: {chosen.name}", BLACK, 12)
    if found.long_run and chosen.lower_bound and chosen.lower_bound * _WIDEST > _cost(chosen):
        axes.axhline(chosen.lower_bound, color=GREY, ls=":", label="the least possible cost")
    if found.max_packet_share < 1:
        axes.axvspan(found.max_packet_share, 1.04, color=GREY, alpha=0.15, lw=0)
    _label(axes, hidden=len(found.candidates) - len(shown))
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def _cost(chosen: CandidateResult, excess: float = 0.0) -> float:
    return (chosen.average_cost or 0.0) * (1 + excess)


def _frontier(planners: list[CandidateResult]) -> list[CandidateResult]:
    """The cheapest at each share."""
    cheapest: dict[float, CandidateResult] = {}
    sound = [each for each in planners if each.objection in (None, "packets", "crossings")]
    for each in sorted(sound, key=lambda each: each.difference[0]):
        cheapest.setdefault(round(each.packet_share, 1), each)
    return [cheapest[share] for share in sorted(cheapest)]


def _plot(
    axes: Axes,
    chosen: CandidateResult,
    candidates: list[CandidateResult],
    text: str | None,
    colour: str,
    marker: str,
    line: str = "",
) -> None:
    if not candidates:
        return
    axes.errorbar(
        [each.packet_share for each in candidates],
        [_cost(chosen, each.difference[0]) for each in candidates],
        [_cost(chosen) * each.difference[1] for each in candidates],
        color=colour,
        marker=marker,
        ms=5,
        ls=line,
        elinewidth=0.8,
        label=text,
    )


def _ring(
    axes: Axes,
    chosen: CandidateResult,
    candidate: CandidateResult,
    text: str,
    colour: str,
    size: int,
) -> None:
    place = candidate.packet_share, _cost(chosen, candidate.difference[0])
    axes.plot(*place, "o", ms=size, mfc="none", mec=colour, mew=1.6, label=text, zorder=5)


def _label(axes: Axes, hidden: int) -> None:
    axes.set(xlim=(0, 1.04), xlabel="Steps in which a packet is sent", ylabel="Average cost")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.set_ylim(bottom=max(axes.get_ylim()[0], 0))
    title = "Lower is better, and further left is fewer packets. Bars are 95%, beside the choice."
    if hidden:
        title += f"\nNot drawn: {hidden} that diverged, were dropped, "
        title += f"or cost over {_WIDEST} times as much."
    axes.set_title(title, loc="left")
