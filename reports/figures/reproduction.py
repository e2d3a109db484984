"""One of the paper's figures, with our values beside its own."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING, Any

from lossyloop.reports.figures.lettering import with_key
from lossyloop.reports.figures.style import BLUE, VERMILION, panel_grid, set_scale
from lossyloop.study.estimates.statistics import t_factor
from lossyloop.study.paper.observations import Point

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def paper_figure(points: list[Point], quantity: str, paths: int, width: float) -> Figure:
    """A panel for each noise variance."""
    variances = sorted({point.noise_variance for point in points})
    x_label = "Delivery probability"
    if points[0].channel != "bernoulli":
        x_label += " in the good state"
    figure = panel_grid(width, len(variances), 2.6)
    for axes, variance in zip(figure.axes, variances, strict=True):
        _draw_panel(axes, [point for point in points if point.noise_variance == variance], paths)
        axes.set(title=f"Noise variance {variance:g}", xlabel=x_label, ylabel=quantity)
        set_scale(axes, "y", 2)
    return with_key(figure)


def _draw_panel(axes: Axes, points: list[Point], paths: int) -> None:
    lines = defaultdict(list)
    for point in sorted(points, key=lambda point: point.p):
        lines[f"{point.controller}, {point.protocol.upper()}"].append(point)
    for (label, line), colour, marker in zip(lines.items(), (BLUE, VERMILION), "os", strict=True):
        deliveries = [point.p for point in line]
        ours = [point.ours for point in line]
        intervals = [t_factor(paths) * point.stderr for point in line]
        published = [point.published for point in line]
        style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 5}
        axes.errorbar(deliveries, ours, intervals, capsize=3, label=f"{label}: ours", **style)
        style |= {"linestyle": "--", "linewidth": 1, "markerfacecolor": "white"}
        axes.plot(deliveries, published, label=f"{label}: paper", **style)
        axes.set_xticks(deliveries)
