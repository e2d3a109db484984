"""Which values of the varied keys do best, and which others the paths cannot tell from it."""

import json
import math
import tomllib
import zipfile
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from lossyloop.plant.model import Array
from lossyloop.study.estimates.statistics import Estimate, t_factor
from lossyloop.study.sweeps.results import Cell, SweepResult

_ERROR_RATE = 0.05  # of naming any false winner in a whole sweep
_TRIFLE = 1e-3  # relative: a smaller gap is a tie, however sure
_ROUNDING = 1e-6  # relative: what solvers leave between two forms of one controller


@dataclass(frozen=True, eq=False)
class Contest:
    """The cells that differ in the ranked keys alone."""

    best: Cell  # it has the least mean; any cell if all diverged
    leaders: list[Cell]  # the best and those that tie with it, in the sweep's order
    beaten: list[Cell]  # the nearest first
    diverged: list[Cell]
    tie_width: float  # the most by which a leader may differ from the best, as a share of it


@dataclass(frozen=True, eq=False)
class Ranking:
    keys: list[str]  # none if there is only one cell
    metric: str
    contests: list[Contest]


def rank(sweep: SweepResult) -> Ranking:
    weights = _judging_keys(sweep)
    keys = _ranked_keys(sweep.vary, weights)
    metric = "mean_square_state" if weights & set(keys) else "average_cost"
    groups = defaultdict(list)
    for index, cell in enumerate(sweep.cells):
        groups[json.dumps(cell.settings | dict.fromkeys(keys))].append(index)
    # The best is chosen after the fact, so every pair counts as a chance to be wrong.
    pairs = sum(math.comb(len(group), 2) for group in groups.values())
    factor = t_factor(sweep.paths, 1 - _ERROR_RATE / max(pairs, 1))
    return Ranking(
        keys, metric, [_contest(sweep, each, metric, factor) for each in groups.values()]
    )


def _judging_keys(sweep: SweepResult) -> set[str]:
    """Those that change what the cost measures. A weight in [cost] stands for the controller's."""
    stated = {}
    if sweep.folder is not None:
        with suppress(OSError, ValueError):
            scenario = (sweep.folder / "scenarios/cell-0.toml").read_text(encoding="utf-8")
            stated = tomllib.loads(scenario).get("cost", {})
    return {"cost", "cost.Q", "cost.R", *(f"controller.{key}" for key in "QR" if key not in stated)}


def _ranked_keys(vary: dict[str, list[Any]], weights: set[str]) -> list[str]:
    """The controller's keys together, or else the key with most values. Weights come last."""
    varied = [key for key in vary if len(vary[key]) > 1]
    keys = [key for key in varied if key not in weights] or varied
    choices = [key for key in keys if key.startswith("controller.")]
    return choices or sorted(keys, key=lambda key: len(vary[key]), reverse=True)[:1]


def _contest(sweep: SweepResult, group: list[int], metric: str, factor: float) -> Contest:
    cells = sweep.cells
    diverged = [cells[index] for index in group if cells[index].diverged]
    means = {index: cells[index].metrics[metric] for index in group if not cells[index].diverged}
    if not means:
        return Contest(diverged[0], [], [], diverged, 0.0)
    best = min(means, key=lambda index: means[index].value)
    least = means[best].value
    best_paths = _path_values(sweep, best, metric)
    leaders, beaten, widest = [], [], 0.0
    for index, mean in means.items():
        gap = mean.value - least
        margin = 0.0 if index == best else math.inf
        if index != best and sweep.paths > 1:
            gaps = _path_values(sweep, index, metric) - best_paths
            margin = factor * _gap_stderr(mean, means[best], gaps)
        if gap > max(margin, _TRIFLE * least):
            beaten.append(cells[index])
        else:
            leaders.append(cells[index])
            widest = max(widest, gap + margin)
    beaten.sort(key=lambda cell: cell.metrics[metric].value)
    share = widest / least if least else math.inf
    return Contest(
        cells[best], leaders, beaten, diverged, share if widest > _ROUNDING * least else 0
    )


def _gap_stderr(mean: Estimate, other: Estimate, gaps: Array) -> float:
    """Without each path's gap, it is the most that the two standard errors allow."""
    if np.isnan(gaps).any():
        return mean.stderr + other.stderr
    return float(gaps.std(ddof=1) / math.sqrt(len(gaps)))


def _path_values(sweep: SweepResult, cell: int, metric: str) -> Array:
    """NaN for the paths whose batch is gone."""
    values = np.full(sweep.paths, np.nan)
    if sweep.folder is None:
        return values
    for path in sweep.folder.glob(f"batches/cell-{cell}-paths-*.npz"):
        with suppress(OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile):
            first = int(path.stem.split("-")[3])
            with path.open("rb") as file, np.load(file, allow_pickle=False) as batch:
                found = batch[metric]
            room = values[first : first + len(found)]  # an earlier sweep here may have had more
            room[:] = found[: len(room)]
    return values
