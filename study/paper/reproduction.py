"""The paper's seven result figures, simulated again and set beside its own values."""

import csv
import math
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import msgspec

from lossyloop.launch.record.folders import (
    writing_to,
)
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.load import load_scenario
from lossyloop.study.estimates.peaks import largest_mean
from lossyloop.study.estimates.statistics import Estimate
from lossyloop.study.paper.observations import Point
from lossyloop.study.sweeps.results import SweepResult
from lossyloop.study.sweeps.sweeping import Grid, Progress
from lossyloop.study.sweeps.workers import Workers

REPRODUCTION_FORMAT = 1
COMPARISON_FILE = "comparison.csv"

_TRANSIENT_STEPS = 50
_PROTOCOLS = {"controller.protocol": ["tp1", "tp2"]}
_INDEPENDENT: dict[str, list[Any]] = {
    **_PROTOCOLS,
    "channel.delivery": [0.1, 0.5, 0.9],
    "noise.covariance": [0.1, 1, 10],
}
_BURSTY = {
    "kind": "gilbert-elliott",
    "delivery_good": 1,
    "delivery_bad": 0,
    "good_to_bad": 0.2,
    "bad_to_good": 0.9,
}
# Each sweep: its changes to the built-in scenario, and its grid.
_SWEEPS: dict[str, tuple[dict[str, Any], dict[str, list[Any]]]] = {
    "sparsity": ({}, {"controller.kind": ["sparse"], **_INDEPENDENT}),
    "costs": ({"controller.mu": 0}, {"controller.kind": ["sparse", "spc", "mpc"], **_INDEPENDENT}),
    "bursty": (
        {"controller.mu": 0, "channel": _BURSTY},
        {
            "controller.kind": ["sparse", "mpc"],
            **_PROTOCOLS,
            "channel.delivery_good": [0.5, 0.6, 0.7, 0.8, 0.9, 1],
            "noise.covariance": [5],
        },
    ),
}


@dataclass(frozen=True, eq=False)
class Reproduction:
    settings: dict[str, Any]
    points: list[Point]
    sweeps: list[SweepResult]


def reproduce(
    folder: Path, paths: int, workers: Workers, progress: Progress = lambda done, total: None
) -> Reproduction:
    if paths < 2:
        raise ScenarioError(f"{argument('paths')} is {paths}, but error bars need at least 2.")
    with writing_to(folder):
        if folder.exists() and any(folder.iterdir()) and not (folder / "sparsity").is_dir():
            raise ScenarioError(
                f"{folder} is not empty, and holds no reproduction. "
                f"Choose another {argument('out')}."
            )
    grids = {name: Grid(None, vary, paths, 0, changes) for name, (changes, vary) in _SWEEPS.items()}
    sweeps: dict[str, SweepResult] = {}

    def overall(done: int, _: int) -> None:
        progress(
            done + sum(grids[name].work for name in sweeps),
            sum(grid.work for grid in grids.values()),
        )

    for name, grid in grids.items():
        sweeps[name] = grid.run(folder / name, workers, overall)
    points = published()
    for point in points:
        point.ours, point.stderr = _ours(point, sweeps)
    return Reproduction(_settings(paths), points, list(sweeps.values()))


def published() -> list[Point]:
    lines = files("lossyloop.study.paper").joinpath("published.csv").read_text("utf-8").splitlines()
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    return [msgspec.convert(row | {"published": row["value"]}, Point, strict=False) for row in rows]


def _settings(paths: int) -> dict[str, Any]:
    """Those that the paper leaves open."""
    scenario = load_scenario()
    return {
        "paths": paths,
        "steps": scenario.steps,
        "seed": scenario.seed,
        "drift": scenario.problem.drift,
        "zeta": scenario.problem.zeta,
        "radius": scenario.problem.radius,
        "epsilon": scenario.problem.epsilon,
        "bound_from_step": _TRANSIENT_STEPS,
    }


def _ours(point: Point, sweeps: dict[str, SweepResult]) -> Estimate:
    sweep = sweeps["sparsity" if point.mu else "costs"]
    if point.channel != "bernoulli":
        sweep = sweeps["bursty"]
    wanted = [point.controller, point.protocol, point.p, point.noise_variance]
    index = [list(cell.settings.values()) for cell in sweep.cells].index(wanted)
    if point.quantity == "mean_square_bound":
        settled = index, slice(_TRANSIENT_STEPS, None)
        return largest_mean(sweep.mean_square[settled], sweep.mean_square_stderr[settled])
    if point.quantity != "cost_excess_percent":
        return sweep.cells[index].metrics[point.quantity]
    pair = next(pair for pair in sweep.differences if pair.cell == index)
    base = sweep.cells[pair.baseline_cell]
    return _excess_percent(sweep.cells[index].cost, base.cost, pair.metrics["average_cost"])


def _excess_percent(a: Estimate, b: Estimate, gap: Estimate) -> Estimate:
    """100 (r - 1), for the ratio r = a / b of paired means whose difference is `gap`.

    By the delta method, var r = (var a + r^2 var b - 2 r cov(a, b)) / b^2.
    """
    ratio = a.value / b.value
    covariance = (a.stderr**2 + b.stderr**2 - gap.stderr**2) / 2
    variance = a.stderr**2 + ratio**2 * b.stderr**2 - 2 * ratio * covariance
    return Estimate(100 * (ratio - 1), 100 * math.sqrt(max(variance, 0)) / b.value)
