"""The comparison with the paper, as JSON and in plain words."""

import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from msgspec import convert
from msgspec.structs import asdict, astuple

from lossyloop.launch.record.folders import as_stored
from lossyloop.launch.runner import IN_THE_ANSWER
from lossyloop.reports.diagnostics import sentences_on
from lossyloop.reports.sweeps.record import record_sweep
from lossyloop.study.folder import write_summary
from lossyloop.study.paper.observations import Point, judge
from lossyloop.study.paper.reproduction import COMPARISON_FILE, REPRODUCTION_FORMAT, Reproduction
from lossyloop.study.sweeps.csv_files import write_csv


class PaperFigure(NamedTuple):
    title: str
    y_label: str


FIGURES = {
    "bound": PaperFigure("Mean-square bound, mu = 1000", "Largest mean of |x|²"),
    "energy": PaperFigure("Actuator energy, mu = 1000", "Mean of u'u"),
    "sparsity": PaperFigure("Null controls, mu = 1000", "Share of steps (%)"),
    "excess-tp2": PaperFigure("Cost of the baselines over sparse, TP2", "Extra cost (%)"),
    "excess-tp1": PaperFigure("Cost of the baselines over sparse, TP1", "Extra cost (%)"),
    "bursty-tp1": PaperFigure("Cost on the Gilbert-Elliott link, TP1", "Average cost"),
    "bursty-tp2": PaperFigure("Cost on the Gilbert-Elliott link, TP2", "Average cost"),
}


PAPERS_BOUND = (
    "The mean-square bounds are the paper's statistic, the largest of noisy means. It is biased "
    "upward, so its bars are no 95% intervals for the true bound. `lossyloop sweep` gives those."
)
# Each of the paper's observations, with the parts that `judge` tests.
_CLAIMS = {
    "TP2's gain over TP1 in the mean-square bound grows with noise and loss, "
    "and vanishes on a good link": (
        "grows with noise",
        "grows with loss",
        "is within 2 standard errors of 0 at p = 0.9",
    ),
    "Actuator energy falls with p when the noise is small, and rises with p when it is large": (
        "falls at variance 0.1",
        "rises at variance 10",
    ),
    "About 7 to 19% of controls are null, and more on a poorer link": (
        "ours span {least:.0f} to {most:.0f}%; in range",
        "more on a poorer link",
    ),
    "sparse and spc both cost less than mpc": ("sparse is cheaper", "spc is cheaper"),
    "sparse costs less than spc, except under TP1 at p = 0.1 and variance 0.1": (
        "outside that case, sparse is cheaper",
    ),
    "Under TP1, sparse gains most over spc at p = 0.5": ("largest there",),
    "Under TP2, sparse gains most over spc at p = 0.1": ("largest there",),
}
# The paper's figures are averages over a fixed run, so its length is no fault.
_WARNINGS = ("diverged", "heavy_tails", "rare_differences")

log = logging.getLogger("lossyloop")


def record_reproduction(found: Reproduction, folder: Path) -> dict[str, Any]:
    """Finishes the folder, logs the warnings, and gives the JSON."""
    for sweep in found.sweeps:
        record_sweep(sweep)
    figures = [each for sweep in found.sweeps for each in (*sweep.cells, *sweep.differences)]
    warnings = sentences_on(figures, "cells and differences", _WARNINGS)
    summary = {
        "format": REPRODUCTION_FORMAT,
        "settings": found.settings,
        "points": list(map(asdict, found.points)),
        "observations": list(observations(found.points)),
        "warnings": [PAPERS_BOUND, *warnings],
    }
    write_csv(folder / COMPARISON_FILE, Point.__struct_fields__, map(astuple, found.points))
    write_summary(folder, summary)
    log.warning(PAPERS_BOUND, extra=IN_THE_ANSWER)
    for text in warnings:
        log.warning(text)
    return dict(as_stored(summary))


def observations(points: list[Point]) -> Iterator[dict[str, Any]]:
    """One holds only if it holds in every case that it covers. The evidence counts the cases."""
    nulls = [point.ours for point in points if point.quantity == "null_control_percent"]
    for number, (claim, parts) in enumerate(zip(_CLAIMS, judge(points), strict=True), 1):
        evidence = "; ".join(
            f"{text.format(least=min(nulls), most=max(nulls))} in {sum(cases)} of {len(cases)}"
            for text, cases in zip(_CLAIMS[claim], parts, strict=True)
        )
        yield {"number": number, "claim": claim, "held": all(map(all, parts)), "evidence": evidence}


def points_of(summary: Mapping[str, Any], figure: str) -> list[Point]:
    return [point for point in convert(summary["points"], list[Point]) if point.figure == figure]


def reproduction_answer(summary: Mapping[str, Any]) -> str:
    held = [each["held"] for each in summary["observations"]]
    return f"{sum(held)} of the paper's {len(held)} observations hold in our simulation."


def reproduction_settings(settings: Mapping[str, Any]) -> str:
    return (
        "The paper omits these settings, and ours are: {steps} steps, seed {seed}, drift on the "
        "{drift} input, zeta {zeta:.4g}, radius {radius:.4g}, epsilon {epsilon:g}, and a "
        "mean-square bound taken from step {bound_from_step} on. Each point has {paths} paths."
    ).format(**settings)


def observation_rows(summary: Mapping[str, Any]) -> list[list[str]]:
    return [
        [
            str(each["number"]),
            each["claim"],
            "held" if each["held"] else "not held",
            each["evidence"],
        ]
        for each in summary["observations"]
    ]


def agreement(points: list[Point]) -> str:
    if points[0].quantity.endswith("percent"):
        gaps = [point.ours - point.published for point in points]
        return f"{min(gaps):+.1f} to {max(gaps):+.1f} percentage points"
    gaps = [100 * (point.ours / point.published - 1) for point in points]
    return f"{min(gaps):+.1f}% to {max(gaps):+.1f}%"
