"""Writes a run's steps as they happen, and its summary at the end."""

import logging
import math
import operator
import platform
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from lossyloop.launch.record.columns import columns_of, header
from lossyloop.launch.record.crossings import Crossing, crossing_text, first_crossing
from lossyloop.launch.record.folders import STEPS_FILE, SUMMARY_FILE, DiskFull, to_json, write_whole
from lossyloop.launch.record.link_totals import LinkTotals
from lossyloop.launch.record.metrics import METRICS, OPTIONAL_METRICS, Durations, Totals
from lossyloop.launch.record.row_file import RowFile
from lossyloop.launch.record.step_response import StepResponse
from lossyloop.plant.model import Array
from lossyloop.plant.role import Plant, Step
from lossyloop.protocol.messages import VERSION, Report, Stop
from lossyloop.scenario.resolved import Scenario

RUN_FORMAT = 2

_STEPS_PER_BATCH = 64
_SUMMARY_BYTES, _BYTES_PER_LINK = 8192, 2048

log = logging.getLogger("lossyloop")


def ending(plant: Plant) -> Stop:
    if plant.diverged:
        return Stop(status="failed", reason=f"The state diverged after {plant.step} steps.")
    return Stop()


def summarise(
    scenario: Scenario,
    stop: Stop,
    steps: int,
    measured: dict[str, Array],
    crossing: Crossing | None,
) -> dict[str, Any]:
    """The summary as far as the steps give it. The caller fills in times and solves."""
    metrics = {name: float(values[0]) for name, values in measured.items()}
    return {
        "format": RUN_FORMAT,
        "scenario": scenario.name,
        "status": stop.status,
        "reason": stop.reason,
        "diverged": False,
        "steps": steps,
        "first_crossing": crossing,
        **{
            name: int(metrics[name]) if name.endswith("_sent") else metrics[name]
            for name in METRICS
        },
        **{name: metrics.get(name) for name in OPTIONAL_METRICS},
        **dict.fromkeys(("solves", "solver_fallbacks", "softened_steps")),
        **dict.fromkeys(("solve_seconds", "wall_seconds")),
        "late_packets": stop.late,
        "dropped_messages": stop.dropped,
        "realtime": None,
        "versions": {
            **{name: version(name) for name in ("lossyloop", "numpy", "daqp", "piqp", "pyzmq")},
            "python": platform.python_version(),
            "protocol": VERSION,
        },
    }


class Recorder:
    def __init__(self, scenario: Scenario, folder: Path) -> None:
        self.steps = 0
        self.unreported = 0
        self._scenario = scenario
        self._folder = folder
        self._totals = Totals(scenario)
        self._response = StepResponse(scenario)
        self._solves = Durations()
        self._fallbacks = 0
        self._unknown = [float("nan")] * scenario.plant.inputs
        self._unsent = [0] * len(scenario.wiring.actuators)
        self._uncounted: list[tuple[Step, list[float], list[float], list[int]]] = []
        self._links = LinkTotals(scenario.wiring)
        self._softened: int | None = None  # until a report tells
        self._crossing: Crossing | None = None
        limits = scenario.plant.limits
        self._limits = (limits.lower.tolist(), limits.upper.tolist()) if limits else None
        names = header(columns_of(scenario))
        self._has_features = not names[-1].startswith("source")
        self._has_ages = scenario.late_plans
        self._file = RowFile(folder / STEPS_FILE, ",".join(names))
        further_links = len(self._unsent) - 1 + len(scenario.wiring.sensors[1:])
        self._summary_room = _reserve(folder, _SUMMARY_BYTES + _BYTES_PER_LINK * further_links)
        self._started = time.perf_counter()

    @property
    def failure(self) -> str | None:
        """Why no more steps can be recorded. The run must then end."""
        return self._file.failure

    def add(self, step: Step) -> None:
        x, w, applied, parts, report, _, _ = step
        u = applied.changes[-1][1] if applied.changes else applied.u
        command = report.u if report else self._unknown
        sizes = report.bytes_by_actuator if report else self._unsent
        numbers = ",".join(map(repr, x + command + u + w))
        sent = delivered = sources = ""
        for size, part in zip(sizes, parts, strict=True):
            sent += ",1" if size else ",0"
            delivered += ",1" if part.delivered else ",0"
            sources += f",{part.source}"
        row = f"{applied.step},{numbers}{sent}{delivered}{sources}"
        if self._has_features:
            row += "," + ",".join(map(repr, self._features(step)))
        if not self._file.append(f"{row}\n"):
            return
        self.steps += 1
        self._count(report)
        if self._limits and self._crossing is None and self._is_beyond_limits(x):
            self._crossing = first_crossing(self._scenario.plant, [applied.step], [x])
            assert self._crossing
            log.warning(crossing_text(self._crossing))
        self._uncounted.append((step, command, u, sizes))
        if len(self._uncounted) == _STEPS_PER_BATCH:
            self._add_to_totals()

    def _count(self, report: Report | None) -> None:
        if report is None:
            self.unreported += 1
            return
        if report.solve_seconds is not None:
            self._solves.add(report.solve_seconds)
            self._fallbacks += report.fell_back
        if report.softened is not None:
            self._softened = (self._softened or 0) + report.softened

    def _is_beyond_limits(self, x: list[float]) -> bool:
        """On lists, since arrays would slow every step."""
        if self._limits is None:
            return False
        lower, upper = self._limits
        return any(map(operator.lt, x, lower)) or any(map(operator.gt, x, upper))

    def _features(self, step: Step) -> list[float]:
        """The values of the columns that follow `source`."""
        values: list[float] = []
        if step.observation:
            estimate = step.report.estimate if step.report else None
            values += step.observation.y
            values += estimate or [math.nan] * len(step.x)
            values += map(int, step.observation.sensed)
        if reference := self._scenario.wiring.reference:
            values += reference.setpoints_at(step.input.step).tolist()
        if self._has_ages:
            values += [math.nan if part.age is None else part.age for part in step.parts]
        if self._scenario.is_exact:
            dt, phase = self._scenario.plant.dt or 1.0, self._scenario.wiring.phase
            for part in step.parts:
                values.append(math.nan if part.arrival is None else (phase + part.arrival) * dt)
            values.append(step.cost)
        return values

    def finish(self, stop: Stop, late: Sequence[int] | None = None, **more: Any) -> None:
        """`late` is `stop.late` by actuator."""
        self._file.close()
        self._add_to_totals()
        seen = {
            "solves": self._solves.count,
            "solver_fallbacks": self._fallbacks,
            "softened_steps": self._softened,
            "solve_seconds": self._solves.summary(),
            "wall_seconds": time.perf_counter() - self._started,
        }
        measured = self._totals.metrics() | self._response.metrics()
        summary = summarise(self._scenario, stop, self.steps, measured, self._crossing)
        self._summary_room.close()
        try:
            write_whole(
                self._folder / SUMMARY_FILE,
                to_json(summary | seen | self._links.summary(late) | more),
            )
        except DiskFull as error:
            raise DiskFull(self.failure or str(error)) from None

    def _add_to_totals(self) -> None:
        if not self._uncounted:
            return
        steps, commands, applied, sizes = zip(*self._uncounted, strict=True)
        self._uncounted.clear()
        columns = [step.x for step in steps], commands, applied, sizes, [s.cost for s in steps]
        x, *others = (np.array(column, float)[:, None] for column in columns)
        numbers = np.arange(self.steps - len(steps), self.steps)
        self._totals.add(numbers, x, *others)
        self._response.add(numbers, x)
        if self._links.is_needed:
            self._links.add(
                sizes,
                delivered=[[part.delivered for part in step.parts] for step in steps],
                sources=[[part.source for part in step.parts] for step in steps],
                sensed=[step.observation.sensed for step in steps if step.observation],
            )


def _reserve(folder: Path, size: int) -> ExitStack:
    """Room on the folder's disk, if there is any, until it is closed or the process ends."""
    room = ExitStack()
    with suppress(OSError):
        room.enter_context(tempfile.TemporaryFile(dir=folder, buffering=0)).write(bytes(size))  # noqa: SIM115
    return room
