"""The comparison with the paper in plain words."""

from collections.abc import Mapping
from typing import Any, NamedTuple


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


def points_of(summary: Mapping[str, Any], figure: str) -> list[dict[str, Any]]:
    return [point for point in summary["points"] if point["figure"] == figure]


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


def agreement(points: list[dict[str, Any]]) -> str:
    if points[0]["quantity"].endswith("percent"):
        gaps = [point["ours"] - point["published"] for point in points]
        return f"{min(gaps):+.1f} to {max(gaps):+.1f} percentage points"
    gaps = [100 * (point["ours"] / point["published"] - 1) for point in points]
    return f"{min(gaps):+.1f}% to {max(gaps):+.1f}%"
