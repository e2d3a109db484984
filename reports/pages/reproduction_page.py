"""The page that sets our figures beside the paper's."""

from functools import partial
from typing import Any

from lossyloop.reports.figures.reproduction import paper_figure
from lossyloop.reports.pages.page import Page
from lossyloop.reports.reproduction_text import (
    FIGURES,
    PAPERS_BOUND,
    agreement,
    observation_rows,
    points_of,
    reproduction_answer,
    reproduction_settings,
)
from lossyloop.reports.wording import number, with_error
from lossyloop.study.paper.observations import Point

_SUBJECT = [
    ("Scenario", "the paper's, which `lossyloop init paper` writes"),
    ("Command link", "independent or Gilbert-Elliott losses, as each figure says, with no delay"),
    (
        "Published values",
        'Mishra, Chatterjee and Quevedo, "Sparse and Constrained Stochastic Predictive Control '
        'for Networked Systems"',
    ),
]


def reproduction_page(summary: dict[str, Any]) -> Page:
    page = Page("The paper's figures, reproduced", reproduction_answer(summary), good=True)
    page.warn(*summary.get("warnings", [PAPERS_BOUND]))
    page.about(_SUBJECT)
    page.text(f"{reproduction_settings(summary['settings'])} Bars are 95% intervals.")
    page.heading("The paper's observations")
    page.table(["", "Observation", "Verdict", "Evidence"], observation_rows(summary))
    for name, (title, quantity) in FIGURES.items():
        points = points_of(summary, name)
        page.heading(title)
        page.text(f"Ours against the paper's: {agreement(points)}.")
        draw = partial(paper_figure, points, quantity, summary["settings"]["paths"])
        page.figure(name, title, draw)
        page.start_details()
        page.listing("Values", "\n".join(map(_values_line, points)))
    return page


def _values_line(point: Point) -> str:
    return (
        f"{point.controller:7}{point.protocol:5}p {point.p:<5g}"
        f"variance {point.noise_variance:<5g}paper {number(point.published):<9}"
        f"ours {with_error(point.ours, point.stderr)}"
    )
