"""The report of a link's specification, with the region of delay and loss that meets the cost."""

from pathlib import Path

from matplotlib.figure import Figure

from lossyloop.reports.budgets import specification as words
from lossyloop.reports.pages.page import BLACK, BLUE, SKY, VERMILION, report_page
from lossyloop.reports.wording import number, time_unit
from lossyloop.study.budgets.specification import Point, Specification

_ROOM = 1.35  # around the region


def write_link_report(found: Specification, folder: Path) -> None:
    with report_page(folder, f"The link for {found.scenario}") as page:
        page.text(words.headline(found), good=True)
        page.table([], words.specification_facts(found))
        for warning in words.specification_warnings(found):
            page.text(warning, good=False)
        page.heading("Where the loop holds")
        page.figure("region", _draw(found), "The latencies and losses at which the cost is met")
        page.text(
            "Each mark is a link that was tried, on which every command takes the whole "
            "latency. The shading joins the last that met the cost "
            "with room for sampling error: between the marks it is an estimate."
        )
        page.heading("What it rests on")
        page.text(" ".join(words.specification_remarks(found)))
        page.heading("The worst corner")
        page.code(words.corner_toml(found))


def _draw(found: Specification) -> Figure:
    longest = max((point.latency for point in found.edge), default=0) or found.period
    most_loss = max((point.loss for point in found.edge), default=0) or 0.01
    unit, seconds = time_unit(longest)

    def coordinates(points: list[Point]) -> tuple[list[float], list[float]]:
        return [each.latency / seconds for each in points], [100 * each.loss for each in points]

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    label = f"The cost is at most {number(found.max_cost)}"
    axes.fill(*coordinates([Point(0, 0), *found.edge]), color=SKY, alpha=0.3, lw=0, label=label)
    axes.plot(*coordinates(found.met), "o", color=BLUE, markersize=4, label="Met")
    axes.plot(*coordinates(found.missed), "x", color=VERMILION, label="Missed")
    corner = Point(found.latency, 1 - found.delivery)
    box = [Point(0, corner.loss), corner, Point(corner.latency, 0)]
    axes.plot(*coordinates(box), "s--", color=BLACK, markevery=[1], label="The specification")
    right, top = _ROOM * longest / seconds, min(_ROOM * 100 * most_loss, 100)
    axes.set(xlim=(-0.015 * right, right), ylim=(-0.025 * top, top))
    axes.set(xlabel=f"Latency [{unit}]", ylabel="Commands lost [%]")
    figure.legend(loc="outside upper center", ncols=4)
    return figure
