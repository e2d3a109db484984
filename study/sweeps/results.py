"""What a sweep finds. A field has its name in the JSON, unless `field` gives another."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from msgspec import Struct, field

from lossyloop.plant.model import Array
from lossyloop.study.estimates.statistics import AVERAGED, Estimate

CELL_METRICS = (*AVERAGED, "mean_square_bound")
# Diagnostics of the loop and not of the estimate. The figures beside them may look calm.
GRAVE = ("unstable", "undecided", "rounding")


class Figures(Struct, kw_only=True):
    settings: dict[str, Any] = {}  # the value of each varied key
    metrics: dict[str, Estimate]  # in the JSON, each is NAME and NAME_stderr
    diagnostics: list[str] = field(name="doubts", default=[])  # keys of `reports.diagnostics`


class CaseCost(Struct):
    name: str
    average_cost: float | None
    average_cost_stderr: float | None
    diverged: int
    stability: str


class Cell(Figures, kw_only=True):
    """The paths of one scenario. Release 0.1.0 stored none of the fields that have defaults."""

    steps: int
    paths: int
    diverged: int
    solver_fallbacks: int
    softened_steps: int | None = None
    stability: str | None = None
    guaranteed: bool
    reasons: list[str]
    lower_bound: float = field(name="cost_limit")
    tp1_lower_bound: float | None = field(name="tp1_cost_limit", default=None)
    non_gaussian_noise: str | None = None  # stored only in words, as cost_limit_caveat
    # Only with [uncertainty], where each metric is the highest of the cases:
    worst_case: str | None = None
    cases: list[CaseCost] = []

    @property
    def cost(self) -> Estimate:
        return self.metrics["average_cost"]


class Difference(Figures, kw_only=True):
    """One cell less its baseline, path by path. Outside a sweep, cells have no numbers."""

    cell: int = 0
    baseline_cell: int = 0
    baseline: dict[str, Any] = {}  # its settings


@dataclass(frozen=True, eq=False)
class SweepResult:
    scenario: str  # its name
    vary: dict[str, list[Any]]
    paths: int
    warmup: int
    cells: list[Cell]
    differences: list[Difference]
    mean_square: Array  # (cell, step), padded with NaN
    mean_square_stderr: Array
    folder: Path | None
