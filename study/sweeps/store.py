"""A sweep's folder: what it is a sweep of, its finished batches, and its results."""

import io
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lossyloop.launch.record.folders import (
    SUMMARY_FILE,
    copies_of,
    read_versioned,
    to_json,
    write_copies,
    write_whole,
    writing_to,
)
from lossyloop.plant.model import Array
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.estimates.statistics import AVERAGED
from lossyloop.study.sweeps.csv_files import write_csv
from lossyloop.study.sweeps.paths import Arrays, Batch

SWEEP_FORMAT = 2
MANIFEST_FILE = "sweep.json"
_SQUARES_FILE = "mean_square.csv"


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
        with writing_to(folder):
            folder.mkdir(parents=True, exist_ok=True)
            if (folder / MANIFEST_FILE).exists():
                stored = read_versioned(folder / MANIFEST_FILE, SWEEP_FORMAT, tuple(identity))
                for key, what in (
                    ("vary", "other varied keys"),
                    ("warmup", "another warm-up"),
                    ("scenarios", "another scenario or grid"),
                ):
                    if stored[key] != identity[key]:
                        raise ScenarioError(
                            f"{folder} holds a sweep with {what}. Choose another {argument('out')}."
                        )
            elif any(not path.name.startswith(".") for path in folder.iterdir()):
                raise ScenarioError(
                    f"{folder} is not empty, and holds no sweep. Choose another {argument('out')}."
                )
            else:
                write_whole(folder / MANIFEST_FILE, to_json({"format": SWEEP_FORMAT, **identity}))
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

    def finish(self, sweep: Sweep) -> None:
        keys = list(sweep.summary["vary"])
        write_csv(
            self.folder / "sweep.csv",
            ["cell", *keys, "paths", "diverged", "metric", "value", "stderr"],
            _cell_rows(sweep, keys),
        )
        write_csv(
            self.folder / "differences.csv",
            ["cell", "baseline_cell", *keys, "metric", "difference", "stderr"],
            _difference_rows(sweep, keys),
        )
        write_csv(
            self.folder / _SQUARES_FILE,
            ["cell", "step", "mean_square_state", "stderr"],
            _mean_square_rows(sweep),
        )
        write_whole(self.folder / SUMMARY_FILE, to_json(sweep.summary))

    def _path(self, batch: Batch) -> Path:
        return self.folder / "batches" / f"cell-{batch.cell}-paths-{batch.first}-{batch.paths}.npz"


def load_sweep(folder: str | PathLike[str]) -> Sweep:
    """Open a finished sweep.

    Args:
        folder: The folder that `sweep` wrote.
    """
    folder = Path(folder)
    if not (folder / MANIFEST_FILE).is_file():
        raise ScenarioError(f"{folder} holds no {MANIFEST_FILE}. Name the folder of a sweep.")
    if not (folder / SUMMARY_FILE).is_file():
        raise ScenarioError(f"{folder} holds an unfinished sweep. Run its command again to resume.")
    summary = read_versioned(folder / SUMMARY_FILE, SWEEP_FORMAT, ("cells", "differences", "vary"))
    try:
        rows = np.loadtxt(folder / _SQUARES_FILE, delimiter=",", skiprows=1, ndmin=2)
        cell, step = rows[:, :2].astype(int).T
        mean_square = np.full((len(summary["cells"]), step.max() + 1), np.nan)
        mean_square_stderr = mean_square.copy()
        mean_square[cell, step] = rows[:, 2]
        mean_square_stderr[cell, step] = rows[:, 3]
    except (OSError, ValueError, IndexError):
        raise ScenarioError(
            f"{folder / _SQUARES_FILE} is damaged. Run the sweep's command again."
        ) from None
    return Sweep(summary, mean_square, mean_square_stderr, folder)


def _cell_rows(sweep: Sweep, keys: list[str]) -> Iterator[list[Any]]:
    metrics = (*AVERAGED, "mean_square_bound", "cost_limit", "tp1_cost_limit")
    for index, cell in enumerate(sweep.cells):
        settings = [cell["settings"][key] for key in keys]
        for estimate in _estimates(cell, metrics):
            yield [index, *settings, cell["paths"], cell["diverged"], *estimate]


def _difference_rows(sweep: Sweep, keys: list[str]) -> Iterator[list[Any]]:
    for pair in sweep.differences:
        settings = [pair["settings"][key] for key in keys]
        for estimate in _estimates(pair, AVERAGED):
            yield [pair["cell"], pair["baseline_cell"], *settings, *estimate]


def _mean_square_rows(sweep: Sweep) -> Iterator[list[Any]]:
    for index, cell in enumerate(sweep.cells):
        for step in range(cell["steps"]):
            mean = float(sweep.mean_square[index, step])
            stderr = float(sweep.mean_square_stderr[index, step])
            yield [index, step, mean, stderr]


def _estimates(record: dict[str, Any], names: Iterable[str]) -> Iterator[list[Any]]:
    """The name, value and standard error of each metric that the record has."""
    for name in names:
        if name in record:
            value = record[name]
            if value is None and name.endswith("limit"):
                value = "inf"
            yield [name, value, record.get(f"{name}_stderr")]
