"""The report that sets our figures beside the paper's."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lossyloop.reports.pages.page import BLUE, VERMILION, report_page
from lossyloop.reports.reproduction_text import (
    FIGURES,
    PAPERS_BOUND,
    agreement,
    observation_rows,
    points_of,
    reproduction_settings,
)
from lossyloop.reports.wording import number, with_error
from lossyloop.study.estimates.statistics import t_factor
from lossyloop.study.paper.observations import Point


def write_reproduction_report(summary: dict[str, Any], folder: Path) -> None:
    with report_page(folder, "The paper's figures, reproduced") as page:
        page.text(
            'Published values are from Mishra, Chatterjee and Quevedo, "Sparse and Constrained '
            'Stochastic Predictive Control for Networked Systems". Bars are 95% intervals.'
        )
        page.text(reproduction_settings(summary["settings"]))
        for warning in summary.get("warnings", [PAPERS_BOUND]):
            page.text(warning, good=False)
        page.heading("The paper's observations")
        page.table(["", "Observation", "Verdict", "Evidence"], observation_rows(summary))
        for name, (title, quantity) in FIGURES.items():
            points = points_of(summary, name)
            page.heading(title)
            page.text(f"Ours against the paper's: {agreement(points)}.")
            page.figure(name, _draw(points, quantity, summary["settings"]["paths"]), title)
            page.listing("Values", "\n".join(map(_values_line, points)))


def _values_line(point: Point) -> str:
    return (
        f"{point.controller:7}{point.protocol:5}p {point.p:<5g}"
        f"variance {point.noise_variance:<5g}paper {number(point.published):<9}"
        f"ours {with_error(point.ours, point.stderr)}"
    )


def _draw(points: list[Point], quantity: str, paths: int) -> Figure:
    """A panel for each noise variance."""
    variances = sorted({point.noise_variance for point in points})
    x_label = "Delivery probability"
    if points[0].channel != "bernoulli":
        x_label += " in the good state"
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    panels = figure.subplots(1, len(variances), squeeze=False).flat
    for axes, variance in zip(panels, variances, strict=True):
        _draw_panel(axes, [point for point in points if point.noise_variance == variance], paths)
        axes.set(title=f"Noise variance {variance:g}", xlabel=x_label, ylabel=quantity)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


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
