"""A finished run, read back from its folder."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar, get_args

import numpy as np
from numpy.typing import NDArray

from lossyloop.launch.record.columns import columns_of, header, parse_rows, row_type, side_by_side
from lossyloop.launch.record.crossings import Crossing, first_crossing
from lossyloop.launch.record.folders import (
    SCENARIO_FILE,
    STEPS_FILE,
    SUMMARY_FILE,
    as_stored,
    read_versioned,
)
from lossyloop.launch.record.link_totals import LinkTotals
from lossyloop.launch.record.metrics import METRICS, Totals
from lossyloop.launch.record.recorder import RUN_FORMAT, summarise
from lossyloop.launch.record.step_response import StepResponse
from lossyloop.plant.model import Array
from lossyloop.protocol.messages import Source, Stop
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.load import load_stored
from lossyloop.scenario.resolved import Scenario

Item = TypeVar("Item")
AnyRun = TypeVar("AnyRun", bound="Run")

_CHUNK_CELLS = 100_000


@dataclass(frozen=True, eq=False)
class Run:
    """`summary` is summary.json. Each array has one row a step, as in steps.csv.

    With several actuators, `sent`, `delivered`, `source`, `plan_age` and `took_effect` have a
    column for each, in the scenario's order. So has `sensed` with several sensors.
    """

    scenario: Scenario
    summary: dict[str, Any] = field(repr=False)
    folder: Path | None

    @property
    def states(self) -> Array:
        return np.asarray(self._steps["x"])

    @property
    def commands(self) -> Array:
        return np.asarray(self._steps["command"])

    @property
    def applied(self) -> Array:
        return np.asarray(self._steps["applied"])

    @property
    def noise(self) -> Array:
        return np.asarray(self._steps["w"])

    @property
    def sent(self) -> NDArray[np.bool_]:
        return np.asarray(self._by_link("sent"), bool)

    @property
    def delivered(self) -> NDArray[np.bool_]:
        return np.asarray(self._by_link("delivered"), bool)

    @property
    def source(self) -> NDArray[np.str_]:
        return np.asarray(self._by_link("source"))

    @property
    def outputs(self) -> Array | None:
        """The measurements y, if the scenario has a sensor. NaN between a sensor's samples."""
        return self._optional("y")

    @property
    def estimates(self) -> Array | None:
        return self._optional("estimate")

    @property
    def sensed(self) -> NDArray[np.bool_] | None:
        sensed = self._by_link("sensed")
        return None if sensed is None else sensed.astype(bool)

    @property
    def reference(self) -> Array | None:
        """The setpoints, if the scenario has any."""
        return self._optional("reference")

    @property
    def plan_age(self) -> Array | None:
        """In steps, if plans can come late. NaN where no plan was playing."""
        return self._by_link("plan_age")

    @property
    def took_effect(self) -> Array | None:
        """Under exact timing, the seconds from a step's sample until a new command took effect.

        NaN where none did. `plan_age` tells which command it was.
        """
        return self._by_link("took_effect")

    def _optional(self, name: str) -> Array | None:
        is_recorded = name in (self._steps.dtype.names or ())
        return np.asarray(self._steps[name]) if is_recorded else None

    def _by_link(self, word: str) -> NDArray[Any] | None:
        if not any(name.startswith(f"{word}.") for name in self._steps.dtype.names or ()):
            return self._optional(word)
        return side_by_side(self._steps, word)

    @cached_property
    def _steps(self) -> NDArray[np.void]:
        assert self.folder is not None
        if not self.folder.is_dir():
            raise ScenarioError(
                f"{self.folder} is gone. Open the run where it is now, by load_run."
            )
        no_rows = np.empty(0, row_type(columns_of(self.scenario)))
        return np.concatenate([no_rows, *step_chunks(self.scenario, self.folder)])


def load_run(folder: str | PathLike[str]) -> Run:
    """One whose writer was killed gets its summary from the steps."""
    folder = Path(folder)
    if not (folder / STEPS_FILE).is_file() and not (folder / SUMMARY_FILE).is_file():
        raise ScenarioError(f"{folder} holds no {STEPS_FILE}. Name the folder of a run.")
    if not (folder / SUMMARY_FILE).exists():
        scenario = load_stored(folder / SCENARIO_FILE)
        unfinished = Stop(status="failed", reason="The run has not finished.")
        return Run(scenario, summary_from_steps(scenario, folder, unfinished), folder)
    summary = read_summary(folder)
    scenario = replace(load_stored(folder / SCENARIO_FILE), name=str(summary["scenario"]))
    return Run(scenario, summary, folder)


def read_summary(folder: Path) -> dict[str, Any]:
    keys = ("scenario", "status", "reason", "steps", *METRICS)
    return read_versioned(folder / SUMMARY_FILE, RUN_FORMAT, keys)


def detached(run: AnyRun) -> AnyRun:
    """The run in memory, so that its folder can go."""
    copy = replace(run, folder=None)
    vars(copy)["_steps"] = run._steps
    return copy


def summary_from_steps(scenario: Scenario, folder: Path, stop: Stop) -> dict[str, Any]:
    totals, response = Totals(scenario), StepResponse(scenario)
    links = LinkTotals(scenario.wiring)
    steps = 0
    crossing = None
    for chunk in step_chunks(scenario, folder):
        x, command, applied = (chunk[name][:, None] for name in ("x", "command", "applied"))
        by_link = [side_by_side(chunk, word) for word in ("sent", "delivered", "source", "sensed")]
        links.add(*by_link)
        costs = chunk["cost"][:, None] if scenario.is_exact else None
        totals.add(chunk["step"], x, command, applied, by_link[0][:, None], costs)
        response.add(chunk["step"], x)
        steps += len(chunk)
        crossing = crossing or first_crossing(scenario.plant, chunk["step"], chunk["x"])
    unknown = dict.fromkeys(("bytes_sent", "late_packets")) | links.summary(late=None)
    measured = totals.metrics() | response.metrics()
    return dict(as_stored(summarise(scenario, stop, steps, measured, crossing) | unknown))


def crossing_of(run: Run) -> Crossing | None:
    """The first crossing of a limit; from the steps, if an earlier release wrote the run."""
    crossing: Crossing | None = run.summary.get("first_crossing")
    if crossing is None and run.summary.get("limit_violation_percent") and run.folder:
        for chunk in step_chunks(run.scenario, run.folder):
            if crossing := first_crossing(run.scenario.plant, chunk["step"], chunk["x"]):
                break
    return crossing


def step_chunks(scenario: Scenario, folder: Path) -> Iterator[NDArray[np.void]]:
    """steps.csv piece by piece, without a last row that was cut short."""
    path = folder / STEPS_FILE
    columns = columns_of(scenario)
    names, finished = header(columns), (folder / SUMMARY_FILE).exists()
    if not path.exists():
        return
    try:
        with path.open(encoding="utf-8-sig") as file:
            first = file.readline().strip()
            if first and first.split(",") != names:
                raise ValueError("its columns are not those of scenario.toml")
            rows = (line for line in file if _is_whole_row(line, len(names), finished=finished))
            for lines in in_chunks(rows, 1 + _CHUNK_CELLS // len(names)):
                yield parse_rows(lines, row_type(columns))
    except (OSError, ValueError) as error:
        raise ScenarioError(
            f"{path} is not as a run wrote it: {error}. Restore it, or run again."
        ) from None


def in_chunks(items: Iterator[Item], size: int) -> Iterator[list[Item]]:
    """Python 3.11 lacks itertools.batched."""
    for first in items:
        yield [first, *islice(items, size - 1)]


def _is_whole_row(line: str, cells: int, *, finished: bool) -> bool:
    """A row without its newline was cut short, unless an editor has saved a finished run so."""
    if line.endswith("\n"):
        return bool(line.strip())
    ends_with_a_source = line.rstrip().endswith(get_args(Source))
    return line.count(",") == cells - 1 and (finished or ends_with_a_source)
