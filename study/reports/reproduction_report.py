"""The report that sets our figures beside the paper's."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from lossyloop.study.estimates.statistics import t_factor
from lossyloop.study.paper.observations import Point
from lossyloop.study.paper.reproduction import PAPERS_BOUND
from lossyloop.study.reports.page import BLUE, VERMILION, report_page
from lossyloop.study.reports.wording import (
    FIGURES,
    agreement,
    number,
    observation_rows,
    reproduction_settings,
    with_error,
)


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
            points = [point for point in summary["points"] if point["figure"] == name]
            page.heading(title)
            page.text(f"Ours against the paper's: {agreement(points)}.")
            page.figure(name, _draw(points, quantity, summary["settings"]["paths"]), title)
            lines = (
                f"{p['controller']:7}{p['protocol']:5}p {p['p']:<5g}"
                f"variance {p['noise_variance']:<5g}"
                f"paper {number(p['published']):<9}ours {with_error(p['ours'], p['stderr'])}"
                for p in points
            )
            page.listing("Values", "\n".join(lines))


def _draw(points: list[Point], quantity: str, paths: int) -> Figure:
    panels: dict[float, dict[str, list[Point]]] = defaultdict(lambda: defaultdict(list))
    for point in sorted(points, key=lambda point: (point["noise_variance"], point["p"])):
        panels[point["noise_variance"]][
            f"{point['controller']}, {point['protocol'].upper()}"
        ].append(point)
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    for axes, (variance, lines) in zip(
        figure.subplots(1, len(panels), squeeze=False).flat, panels.items(), strict=True
    ):
        for (label, line), colour, marker in zip(
            lines.items(), (BLUE, VERMILION), "os", strict=True
        ):
            p, ours, errors, published = (
                [point[key] for point in line] for key in ("p", "ours", "stderr", "published")
            )
            style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 5}
            axes.errorbar(
                p,
                ours,
                [t_factor(paths) * error for error in errors],
                capsize=3,
                label=f"{label}: ours",
                **style,
            )
            axes.plot(
                p,
                published,
                linestyle="--",
                linewidth=1,
                markerfacecolor="white",
                label=f"{label}: paper",
                **style,
            )
        bursty = points[0]["channel"] != "bernoulli"
        axes.set(
            title=f"Noise variance {variance:g}",
            xlabel="Delivery probability" + " in the good state" * bursty,
            ylabel=quantity,
            xticks=p,
        )
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure
