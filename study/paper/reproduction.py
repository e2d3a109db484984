"""The paper's seven result figures, simulated again and set beside its own values."""

import csv
import math
import tempfile
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

from lossyloop.launch.record.folders import (
    SUMMARY_FILE,
    as_stored,
    to_json,
    write_whole,
    writing_to,
)
from lossyloop.reports.diagnostics import warnings_of
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.load import load_scenario
from lossyloop.study.estimates.peaks import largest_mean
from lossyloop.study.paper.observations import Point, judge
from lossyloop.study.sweeps.csv_files import write_csv
from lossyloop.study.sweeps.store import Sweep
from lossyloop.study.sweeps.sweeping import Grid, Progress, log_warnings
from lossyloop.study.sweeps.workers import Workers

REPRODUCTION_FORMAT = 1
COMPARISON_FILE = "comparison.csv"
PAPERS_BOUND = (
    "The mean-square bounds are the paper's statistic, the largest of noisy means. It is biased "
    "upward, so its bars are no 95% intervals for the true bound. `lossyloop sweep` gives those."
)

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


def reproduce(
    *,
    paths: int = 100,
    out: str | PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Simulate the paper's figures again, and set them beside its own values.

    Args:
        paths: The number of Monte Carlo paths for each point, 2 or more.
        out: The folder for the results, from which the same call resumes. Without it, none is kept.
        jobs: The number of worker processes; by default, one for each core.
        scheduler: The address of a Dask scheduler, whose workers take the place of `jobs`.

    Returns:
        What `lossyloop reproduce --json` prints: `settings`, `points` and `observations`.
    """
    with Workers(jobs, scheduler) as workers, tempfile.TemporaryDirectory() as scratch:
        return reproduce_into(Path(scratch if out is None else out), paths, workers)


def reproduce_into(
    folder: Path, paths: int, workers: Workers, progress: Progress = lambda done, total: None
) -> dict[str, Any]:
    if paths < 2:
        raise ScenarioError(f"{argument('paths')} is {paths}, but error bars need at least 2.")
    with writing_to(folder):
        if folder.exists() and any(folder.iterdir()) and not (folder / "sparsity").is_dir():
            raise ScenarioError(
                f"{folder} is not empty, and holds no reproduction. "
                f"Choose another {argument('out')}."
            )
    grids = {name: Grid(None, vary, paths, 0, changes) for name, (changes, vary) in _SWEEPS.items()}
    sweeps: dict[str, Sweep] = {}

    def overall(done: int, _: int) -> None:
        progress(
            done + sum(grids[name].work for name in sweeps),
            sum(grid.work for grid in grids.values()),
        )

    for name, grid in grids.items():
        sweeps[name] = grid.run(folder / name, workers, overall)
    points = [point | _ours(point, sweeps) for point in published()]
    summary = {
        "format": REPRODUCTION_FORMAT,
        "settings": _settings(paths),
        "points": points,
        "observations": judge(points),
        "warnings": [PAPERS_BOUND, *warnings_of(_tail_doubts(sweeps), "cells and differences")],
    }
    write_csv(folder / COMPARISON_FILE, list(points[0]), (list(point.values()) for point in points))
    write_whole(folder / SUMMARY_FILE, to_json(summary))
    log_warnings(summary)
    return dict(as_stored(summary))


def _tail_doubts(sweeps: dict[str, Sweep]) -> list[dict[str, list[str]]]:
    """The paper's figures are averages over a fixed run, so its length is no fault."""
    kept = ("diverged", "heavy_tails", "rare_differences")
    return [
        {"doubts": [name for name in record["doubts"] if name in kept]}
        for sweep in sweeps.values()
        for record in sweep.cells + sweep.differences
    ]


def published() -> list[Point]:
    lines = files("lossyloop.study.paper").joinpath("published.csv").read_text("utf-8").splitlines()
    return [
        {key: row[key] for key in ("figure", "quantity", "controller", "protocol", "channel")}
        | {key: float(row[key]) for key in ("p", "noise_variance", "mu")}
        | {"published": float(row["value"])}
        for row in csv.DictReader(line for line in lines if not line.startswith("#"))
    ]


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


def _ours(point: Point, sweeps: dict[str, Sweep]) -> dict[str, float]:
    quantity = point["quantity"]
    if point["channel"] != "bernoulli":
        sweep = sweeps["bursty"]
    elif point["mu"]:
        sweep = sweeps["sparsity"]
    else:
        sweep = sweeps["costs"]
    wanted = [point[key] for key in ("controller", "protocol", "p", "noise_variance")]
    index = [list(cell["settings"].values()) for cell in sweep.cells].index(wanted)
    cell = sweep.cells[index]
    if quantity == "mean_square_bound":
        means = sweep.mean_square[index, _TRANSIENT_STEPS:]
        stderrs = sweep.mean_square_stderr[index, _TRANSIENT_STEPS:]
        bound, stderr = largest_mean(means, stderrs)
        return {"ours": bound, "stderr": stderr}
    if quantity != "cost_excess_percent":
        return {"ours": cell[quantity], "stderr": cell[f"{quantity}_stderr"]}
    # The delta method for a ratio of paired means; the paired error gives their covariance.
    gap = next(pair for pair in sweep.differences if pair["cell"] == index)
    base = sweep.cells[gap["baseline_cell"]]
    ratio = cell["average_cost"] / base["average_cost"]
    cell_variance = cell["average_cost_stderr"] ** 2
    base_variance = base["average_cost_stderr"] ** 2
    covariance = (cell_variance + base_variance - gap["average_cost_stderr"] ** 2) / 2
    variance = cell_variance + ratio**2 * base_variance - 2 * ratio * covariance
    return {
        "ours": 100 * (ratio - 1),
        "stderr": 100 * math.sqrt(max(variance, 0)) / base["average_cost"],
    }
