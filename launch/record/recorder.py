"""Writes a run's steps as they happen, and its summary at the end."""

import math
import platform
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from lossyloop.launch.record.columns import columns_of, header
from lossyloop.launch.record.folders import STEPS_FILE, SUMMARY_FILE, to_json, write_whole
from lossyloop.launch.record.metrics import METRICS, OPTIONAL_METRICS, Durations, Totals
from lossyloop.plant.role import Plant, Step
from lossyloop.protocol.messages import VERSION, Stop
from lossyloop.scenario.resolved import Scenario

RUN_FORMAT = 2

_STEPS_PER_BATCH = 64


def ending(plant: Plant) -> Stop:
    if plant.diverged:
        return Stop(status="failed", reason=f"The state diverged after {plant.step} steps.")
    return Stop()


def summarise(scenario: Scenario, stop: Stop, steps: int, totals: Totals) -> dict[str, Any]:
    """What the steps alone tell. Whoever saw the run fills in the rest."""
    metrics = {name: float(values[0]) for name, values in totals.metrics().items()}
    return {
        "format": RUN_FORMAT,
        "scenario": scenario.name,
        "status": stop.status,
        "reason": stop.reason,
        "diverged": False,
        "steps": steps,
        **{
            name: int(metrics[name]) if name.endswith("_sent") else metrics[name]
            for name in METRICS
        },
        **{name: metrics.get(name) for name in OPTIONAL_METRICS},
        **dict.fromkeys(("solves", "solver_fallbacks", "solve_seconds", "wall_seconds")),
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
        self._solves = Durations()
        self._fallbacks = 0
        self._unknown = [float("nan")] * scenario.plant.inputs
        self._uncounted: list[tuple[list[float], list[float], list[float], int]] = []
        # Unbuffered, so a kill loses no row that was recorded.
        self._file = (folder / STEPS_FILE).open("wb", buffering=0)
        names = header(columns_of(scenario))
        self._has_ages = "plan_age" in names
        self._file.write(",".join(names).encode() + b"\n")
        self._started = time.perf_counter()

    def add(self, step: Step) -> None:
        x, w, applied, report, _ = step
        command = report.u if report else self._unknown
        size = report.bytes if report else 0
        numbers = ",".join(map(repr, x + command + applied.u + w))
        row = f"{applied.step},{numbers},{size > 0:d},{applied.delivered:d},{applied.source}"
        if features := self._features(step):
            row += "," + ",".join(map(repr, features))
        self._file.write(row.encode() + b"\n")
        self.steps += 1
        if report is None:
            self.unreported += 1
        elif report.solve_seconds is not None:
            self._solves.add(report.solve_seconds)
            if report.fell_back:
                self._fallbacks += 1
        self._uncounted.append((x, command, applied.u, size))
        if len(self._uncounted) == _STEPS_PER_BATCH:
            self._add_to_totals()

    def _features(self, step: Step) -> list[float]:
        """The values of the columns that follow `source`."""
        values: list[float] = []
        if step.observation:
            estimate = step.report.estimate if step.report else None
            values += step.observation.y
            values += estimate or [math.nan] * len(step.x)
            values.append(int(step.observation.sensed))
        if reference := self._scenario.wiring.reference:
            values += reference.setpoints_at(step.input.step).tolist()
        if self._has_ages:
            values.append(math.nan if step.input.age is None else step.input.age)
        return values

    def finish(self, stop: Stop, **more: Any) -> None:
        self._file.close()
        self._add_to_totals()
        seen = {
            "solves": self._solves.count,
            "solver_fallbacks": self._fallbacks,
            "solve_seconds": self._solves.summary(),
            "wall_seconds": time.perf_counter() - self._started,
        }
        summary = summarise(self._scenario, stop, self.steps, self._totals) | seen | more
        write_whole(self._folder / SUMMARY_FILE, to_json(summary))

    def _add_to_totals(self) -> None:
        if self._uncounted:
            x, command, applied, sizes = (
                np.array(part, float)[:, None] for part in zip(*self._uncounted, strict=True)
            )
            steps = np.arange(self.steps - len(x), self.steps)
            self._totals.add(steps, x, command, applied, sizes)
            self._uncounted.clear()
