"""A sweep's folder: what it is a sweep of, its finished batches, and its results."""

import csv
import io
import json
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lossyloop.launch.record.folders import (
    SUMMARY_FILE,
    draft_of,
    read_versioned,
    to_json,
    write_whole,
    writing_to,
)
from lossyloop.plant.model import Array
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.estimates.statistics import AVERAGED
from lossyloop.study.sweeps.paths import Arrays, Batch

SWEEP_FORMAT = 1
MANIFEST_FILE, _SQUARES_FILE = "sweep.json", "mean_square.csv"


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
        cells, differences = sweep.cells, sweep.differences
        write_csv(
            self.folder / "sweep.csv",
            ["cell", *keys, "paths", "diverged", "metric", "value", "stderr"],
            (
                [
                    index,
                    *(cell["settings"][key] for key in keys),
                    cell["paths"],
                    cell["diverged"],
                    *row,
                ]
                for index, cell in enumerate(cells)
                for row in _tidy(
                    cell, (*AVERAGED, "mean_square_bound", "cost_limit", "tp1_cost_limit")
                )
            ),
        )
        write_csv(
            self.folder / "differences.csv",
            ["cell", "baseline_cell", *keys, "metric", "difference", "stderr"],
            (
                [
                    pair["cell"],
                    pair["baseline_cell"],
                    *(pair["settings"][key] for key in keys),
                    *row,
                ]
                for pair in differences
                for row in _tidy(pair, AVERAGED)
            ),
        )
        write_csv(
            self.folder / _SQUARES_FILE,
            ["cell", "step", "mean_square_state", "stderr"],
            (
                [
                    index,
                    step,
                    float(sweep.mean_square[index, step]),
                    float(sweep.mean_square_stderr[index, step]),
                ]
                for index, cell in enumerate(cells)
                for step in range(cell["steps"])
            ),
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
        squares = np.full((2, len(summary["cells"]), step.max() + 1), np.nan)
        squares[:, cell, step] = rows[:, 2:].T
    except (OSError, ValueError, IndexError):
        raise ScenarioError(
            f"{folder / _SQUARES_FILE} is damaged. Run the sweep's command again."
        ) from None
    return Sweep(summary, squares[0], squares[1], folder)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with (
        draft_of(path) as draft,
        draft.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(map(_as_cell, row) for row in rows)


def _as_cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, list | dict | bool):
        return json.dumps(value)
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def _tidy(record: dict[str, Any], names: Iterable[str]) -> Iterator[list[Any]]:
    for name in names:
        if name in record:
            unbounded = "inf" if name.endswith("limit") and record[name] is None else record[name]
            yield [name, unbounded, record.get(f"{name}_stderr")]
