"""The region of latency and loss in which a loop meets its cost."""

from __future__ import annotations

from typing import TYPE_CHECKING

from lossyloop.reports.figures.lettering import with_key
from lossyloop.reports.figures.style import BLACK, BLUE, SKY, VERMILION, new_figure, set_scale
from lossyloop.reports.wording import number, time_unit
from lossyloop.study.budgets.specification import Point, Specification

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROOM = 1.35  # around the region


def region_figure(found: Specification, width: float) -> Figure:
    longest = max((point.latency for point in found.edge), default=0) or found.period
    most_loss = max((point.loss for point in found.edge), default=0) or 0.01
    unit, seconds = time_unit(longest)

    def coordinates(points: list[Point]) -> tuple[list[float], list[float]]:
        return [each.latency / seconds for each in points], [100 * each.loss for each in points]

    figure = new_figure(width, 3.8)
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
    set_scale(axes, "x", width - 1)
    set_scale(axes, "y", 3)
    return with_key(figure)
