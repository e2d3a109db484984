"""A whole run, gathered into so few bins of steps that a figure's size does not grow with it."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lossyloop.actuator.buffer import Mask, Steps
from lossyloop.launch.record.folders import STEPS_FILE
from lossyloop.launch.record.results import Run, step_chunks
from lossyloop.plant.model import Array
from lossyloop.reports.runs import packets
from lossyloop.reports.runs.effects import Effects
from lossyloop.reports.runs.panels import Panel, Rows, has_column
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.resolved import Scenario

_MOST_SINGLE_STEPS = 1000
_BINS = 500
_SHORTEST_OUTAGE = 3  # steps
_MOST_OUTAGES = 40  # of each link


class Span:
    """The least and the greatest value in each bin, NaN where it has none."""

    def __init__(self, bins: int) -> None:
        self.low = np.full(bins, np.nan)
        self.high = np.full(bins, np.nan)

    def add(self, places: Steps, values: Array) -> None:
        finite = np.where(np.isfinite(values), values, np.nan)
        starts = np.flatnonzero(np.diff(places, prepend=-1))
        touched = places[starts]
        self.low[touched] = np.fmin(self.low[touched], np.fmin.reduceat(finite, starts))
        self.high[touched] = np.fmax(self.high[touched], np.fmax.reduceat(finite, starts))


@dataclass(eq=False)
class Trace:
    """What one panel shows."""

    panel: Panel
    series: dict[str, Span]
    crossings: int = 0  # steps beyond a limit


@dataclass(frozen=True, eq=False)
class Outages:
    """The longest stretches of steps in which nothing got through."""

    starts: Steps
    ends: Steps
    shortest: int  # every stretch of at least so many steps is here
    longest: int  # of all stretches

    @classmethod
    def of(cls, is_down: Mask) -> "Outages":
        changes = np.flatnonzero(np.diff(is_down, prepend=False, append=False))
        starts, ends = changes[::2], changes[1::2]
        lengths = ends - starts
        shortest = _SHORTEST_OUTAGE
        if len(lengths) > _MOST_OUTAGES:
            shortest = max(shortest, int(np.sort(lengths)[-_MOST_OUTAGES - 1]) + 1)
        kept = lengths >= shortest
        return cls(starts[kept], ends[kept], shortest, int(lengths.max(initial=0)))


class Bins:
    """Reads steps.csv once, and keeps four bytes a step for the packets."""

    def __init__(self, run: Run, folder: Path, panels: list[Panel]) -> None:
        scenario = run.scenario
        steps = run.summary["steps"]
        self.width = 1 if steps <= _MOST_SINGLE_STEPS else math.ceil(steps / _BINS)
        self.edges = np.append(np.arange(0, steps, self.width), steps)
        bins = len(self.edges) - 1
        self.traces = [Trace(panel, {}) for panel in panels]
        self.ages = Span(bins)
        self.changes, self.delays = Span(bins), Span(bins)  # under exact timing: see Effect
        self._effects = Effects(scenario) if scenario.is_exact else None
        self.costs = np.zeros(bins)  # sums
        self._scenario = scenario
        # A summary that was rebuilt from the steps does not know how they were paced.
        was_lock_step = run.summary.get("wall_seconds") and not run.summary.get("realtime")
        self.by_play = not was_lock_step and packets.records_ages(scenario)
        # Where plans come late in real time, a step without a packet tells nothing of the link.
        self.probes_each_step = bool(was_lock_step) or not packets.is_delayed(scenario)
        self._plan_ages = packets.PlanAges(scenario)
        self._fates = np.zeros(steps, np.int8)
        self._sources = np.zeros(steps, np.int8)
        self._undelivered = np.zeros(steps, bool)
        self._unsensed = np.zeros(steps, bool)
        self._read(folder, steps)
        if self.by_play:
            packets.spare_the_newest(self._fates, scenario)
        overran = (run.summary.get("realtime") or {}).get("overruns")
        if overran and scenario.wiring.actuator.usable_lag and not packets.records_ages(scenario):
            self.ages = Span(bins)  # plans may have come late, and nothing says how late

    @property
    def strips(self) -> dict[str, dict[str, Array]]:
        """For each strip, the steps of each bin that met each outcome."""
        fates = packets.FATES_BY_PLAY if self.by_play else packets.FATES
        found = {
            "Command packets": self._counts(self._fates, fates),
            "Input from": self._counts(self._sources, packets.SOURCES),
        }
        if self._scenario.wiring.sensing:
            found["Measurements"] = self._counts(self._unsensed, ("one arrived", "none arrived"))
        return found

    @property
    def outages(self) -> dict[str, Outages]:
        """By link. The wait for the first measurement is an outage only beyond the link's delay."""
        scenario = self._scenario
        is_down = self._undelivered if self.probes_each_step else self._fates == packets.MISSED
        found = {"command": Outages.of(is_down)}
        if sensing := scenario.wiring.sensing:
            unsensed = self._unsensed.copy()
            unsensed[: sensing.link.shortest_lag] = False
            found["sensor"] = Outages.of(unsensed)
        return found

    def _counts(self, codes: packets.Codes | Mask, names: tuple[str, ...]) -> dict[str, Array]:
        pieces = np.split(codes, self.edges[1:-1])
        counts = np.array([np.bincount(piece, minlength=len(names)) for piece in pieces], float)
        return dict(zip(names, counts.T, strict=True))

    def _read(self, folder: Path, steps: int) -> None:
        seen = 0
        for chunk in step_chunks(self._scenario, folder):
            rows = chunk[: steps - seen]  # a run that is under way has gone on since its summary
            if not np.array_equal(rows["step"], np.arange(seen, seen + len(rows))):
                break
            if len(rows):
                with np.errstate(all="ignore"):
                    self._add(rows)
            seen += len(rows)
        if seen < steps:
            raise ScenarioError(
                f"{folder / STEPS_FILE} does not hold the run's {steps:,} steps in order. "
                "Restore it, or run again."
            )

    def _add(self, rows: Rows) -> None:
        steps = rows["step"]
        places = steps // self.width
        for trace in self.traces:
            series = trace.panel.series(rows)
            for name, values in series.items():
                trace.series.setdefault(name, Span(len(self.costs))).add(places, values)
            if "true" in series:
                lower, upper = trace.panel.limits
                trace.crossings += int(np.sum((series["true"] < lower) | (series["true"] > upper)))
        self.ages.add(places, self._plan_ages.of(rows))
        if self._effects:
            effect = self._effects.of(rows)
            self.changes.add(places, effect.changes)
            self.delays.add(places, effect.delays)
        np.add.at(self.costs, places, _costs(self._scenario, rows))
        self._fates[steps] = packets.fates(rows, by_play=self.by_play)
        if self.by_play:
            self._fates[packets.played(rows)] = packets.ARRIVED
        self._sources[steps] = packets.sources(rows)
        self._undelivered[steps] = rows["delivered"] == 0
        if has_column(rows, "sensed"):
            self._unsensed[steps] = rows["sensed"] == 0


def _costs(scenario: Scenario, rows: Rows) -> Array:
    if scenario.is_exact:
        return np.asarray(rows["cost"])
    errors, efforts = scenario.deviations(
        rows["step"], rows["x"][:, None], rows["applied"][:, None]
    )
    of_states = (errors @ scenario.weight("Q") * errors).sum(axis=(1, 2))
    of_inputs = (efforts @ scenario.weight("R") * efforts).sum(axis=(1, 2))
    return np.asarray(of_states + of_inputs)
