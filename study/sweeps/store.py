"""A sweep's folder: what it is a sweep of, its finished batches, and its results."""

import io
import math
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np

from lossyloop.launch.record.folders import (
    SUMMARY_FILE,
    copies_of,
    write_copies,
    write_whole,
    writing_to,
)
from lossyloop.plant.model import Array
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.folder import StudyFolder, write_summary
from lossyloop.study.sweeps.csv_files import write_csv
from lossyloop.study.sweeps.paths import Arrays, Batch
from lossyloop.study.sweeps.results import CELL_METRICS, Cell, Difference, SweepResult

SWEEP_FORMAT = 2
MANIFEST_FILE = "sweep.json"
_MISMATCHES = {
    "vary": "a sweep with other varied keys",
    "warmup": "a sweep with another warm-up",
    "scenarios": "a sweep with another scenario or grid",
}
FOLDER = StudyFolder("sweep", MANIFEST_FILE, SWEEP_FORMAT, _MISMATCHES, resumes=True)
_SQUARES_FILE = "mean_square.csv"
_BOUNDS = ("cost_limit", "tp1_cost_limit")

_Kind = TypeVar("_Kind", Cell, Difference)


@dataclass(frozen=True, eq=False)
class Sweep:
    """`summary` is what `--json` prints. The arrays are (cell, step), padded with NaN."""

    summary: dict[str, Any] = field(repr=False)
    mean_square: Array = field(repr=False)
    mean_square_stderr: Array = field(repr=False)
    folder: Path | None

    @property
    def cells(self) -> list[dict[str, Any]]:
        return list(self.summary["cells"])

    @property
    def differences(self) -> list[dict[str, Any]]:
        return list(self.summary["differences"])

    @cached_property
    def result(self) -> SweepResult:
        """The same figures, typed, whichever release stored them."""
        try:
            return SweepResult(
                **{key: self.summary[key] for key in ("scenario", "vary", "paths", "warmup")},
                cells=[_typed(record, Cell) for record in self.cells],
                differences=[_typed(record, Difference) for record in self.differences],
                mean_square=self.mean_square,
                mean_square_stderr=self.mean_square_stderr,
                folder=self.folder,
            )
        except (KeyError, TypeError, ValueError, msgspec.ValidationError):
            raise FOLDER.damaged((self.folder or Path()) / SUMMARY_FILE) from None


def _typed(record: dict[str, Any], kind: type[_Kind]) -> _Kind:
    """In the JSON, null stands for an infinite lower bound, and for an estimate that is NaN."""
    bounds = {key: math.inf for key in _BOUNDS if key in record and record[key] is None}
    metrics = {
        name: np.array([record[name], record[f"{name}_stderr"]], float).tolist()
        for name in CELL_METRICS
        if name in record
    }
    return msgspec.convert(record | bounds | {"metrics": metrics}, kind)


class Store:
    def __init__(
        self, folder: Path, scenarios: Sequence[Scenario], vary: dict[str, Any], warmup: int
    ) -> None:
        """Starts the folder, or makes sure that it holds this very sweep."""
        self.folder = folder
        copies = copies_of(*scenarios)
        identity = {
            "vary": [*vary],
            "warmup": warmup,
            "scenarios": [each.fingerprint for each in scenarios],
        }
        FOLDER.claim(folder, identity)
        with writing_to(folder):
            for name in ("batches", "scenarios"):
                (folder / name).mkdir(exist_ok=True)
            for cell, scenario in enumerate(scenarios):
                write_whole(folder / "scenarios" / f"cell-{cell}.toml", scenario.to_toml())
            write_copies(folder / "scenarios", copies)

    def save(self, batch: Batch, result: Arrays) -> None:
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, **result)
        write_whole(self._path(batch), content.getvalue())

    def has(self, batch: Batch) -> bool:
        """One that a power cut damaged is simply computed again."""
        try:
            self.load(batch)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return False
        return True

    def load(self, batch: Batch) -> Arrays:
        with self._path(batch).open("rb") as file, np.load(file, allow_pickle=False) as archive:
            return dict(archive)

    def _path(self, batch: Batch) -> Path:
        case = "" if batch.case is None else f"-case-{batch.case}"
        name = f"cell-{batch.cell}{case}-paths-{batch.first}-{batch.paths}.npz"
        return self.folder / "batches" / name


def load_sweep(folder: Path) -> Sweep:
    if not (folder / MANIFEST_FILE).is_file():
        raise ScenarioError(f"{folder} holds no {MANIFEST_FILE}. Name the folder of a sweep.")
    summary = FOLDER.read_summary(folder, ("cells", "differences", "vary"))
    try:
        rows = np.loadtxt(folder / _SQUARES_FILE, delimiter=",", skiprows=1, ndmin=2)
        cell, step = rows[:, :2].astype(int).T
        mean_square = np.full((len(summary["cells"]), step.max() + 1), np.nan)
        mean_square_stderr = mean_square.copy()
        mean_square[cell, step] = rows[:, 2]
        mean_square_stderr[cell, step] = rows[:, 3]
    except (OSError, ValueError, IndexError):
        raise FOLDER.damaged(folder / _SQUARES_FILE) from None
    return Sweep(summary, mean_square, mean_square_stderr, folder)


def save_sweep(sweep: Sweep, folder: Path) -> None:
    keys = list(sweep.summary["vary"])
    cells = (
        [index, *cell["settings"].values(), cell["paths"], cell["diverged"], *estimate]
        for index, cell in enumerate(sweep.cells)
        for estimate in _estimates(cell)
    )
    header = ["cell", *keys, "paths", "diverged", "metric", "value", "stderr"]
    write_csv(folder / "sweep.csv", header, cells)
    differences = (
        [pair["cell"], pair["baseline_cell"], *pair["settings"].values(), *estimate]
        for pair in sweep.differences
        for estimate in _estimates(pair)
    )
    header = ["cell", "baseline_cell", *keys, "metric", "difference", "stderr"]
    write_csv(folder / "differences.csv", header, differences)
    means, stderrs = sweep.mean_square, sweep.mean_square_stderr
    squares = (
        [index, step, float(means[index, step]), float(stderrs[index, step])]
        for index, cell in enumerate(sweep.cells)
        for step in range(cell["steps"])
    )
    write_csv(folder / _SQUARES_FILE, ["cell", "step", "mean_square_state", "stderr"], squares)
    write_summary(folder, sweep.summary)


def _estimates(record: dict[str, Any]) -> Iterator[list[Any]]:
    """The name, value and standard error of each metric and lower bound that the record has."""
    for name in (*CELL_METRICS, *_BOUNDS):
        if name in record:
            value = "inf" if record[name] is None and name in _BOUNDS else record[name]
            yield [name, value, record.get(f"{name}_stderr")]
