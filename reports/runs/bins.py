"""A whole run, gathered into so few bins of steps that a figure's size does not grow with it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from lossyloop.actuator.buffer import Mask, Steps
from lossyloop.launch.record.folders import STEPS_FILE
from lossyloop.launch.record.results import Run
from lossyloop.plant.model import Array
from lossyloop.reports.runs import packets
from lossyloop.reports.runs.effects import Effects
from lossyloop.reports.runs.links import (
    MEASUREMENTS,
    CommandLink,
    SensorLink,
    command_links,
    sensor_links,
)
from lossyloop.reports.runs.panels import Panel, Rows
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.resolved import Scenario

Strips = dict[str, dict[str, Array]]  # by link and outcome, the steps of each bin that met it

_MOST_SINGLE_STEPS = 1000
_BINS = 500
_SHORTEST_OUTAGE = 3  # packets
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

    def scaled(self, factor: float) -> "Span":
        span = Span(0)
        span.low, span.high = factor * self.low, factor * self.high
        return span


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
    def of(cls, is_down: Mask, period: int = 1) -> "Outages":
        changes = np.flatnonzero(np.diff(is_down, prepend=False, append=False))
        starts, ends = changes[::2], changes[1::2]
        lengths = ends - starts
        shortest = _SHORTEST_OUTAGE * period
        if len(lengths) > _MOST_OUTAGES:
            shortest = max(shortest, int(np.sort(lengths)[-_MOST_OUTAGES - 1]) + 1)
        kept = lengths >= shortest
        return cls(starts[kept], ends[kept], shortest, int(lengths.max(initial=0)))


class CommandBins:
    """What one actuator's link did. It keeps three bytes a step."""

    def __init__(self, link: CommandLink, run: Run, bins: int) -> None:
        summary, steps = run.summary, run.summary["steps"]
        timing = summary.get("realtime") or {}
        # A summary that was rebuilt from the steps does not know how they were paced.
        was_lock_step = bool(summary.get("wall_seconds")) and not timing
        self.link, self.name = link, link.name
        self.fates = packets.Fates(link, may_be_real_time=not was_lock_step)
        self.fates.take_account_of(summary, has_datagrams=bool(timing.get("links")))
        # Where plans come late in real time, a step without a packet tells nothing of the link.
        self.probes_each_step = was_lock_step or not link.is_delayed
        self.ages = Span(bins)
        self.changes, self.delays = Span(bins), Span(bins)  # under exact timing: see Effect
        self.codes = np.zeros(steps, np.int8)
        self.sources = np.zeros(steps, np.int8)
        self._undelivered = np.zeros(steps, bool)
        self._effects = Effects(link) if run.scenario.is_exact else None
        # After an overrun plans may have come late, and only their ages would say how late.
        may_be_late = timing.get("overruns") and link.rules.usable_lag
        self._ages = None if may_be_late and not link.records_ages else packets.PlanAges(link)

    def add(self, rows: Rows, places: Steps) -> None:
        columns, steps = self.link.columns(rows), rows["step"]
        if self._ages:
            self.ages.add(places, self._ages.of(columns))
        if self._effects:
            effect = self._effects.of(columns)
            self.changes.add(places, effect.changes)
            self.delays.add(places, effect.delays)
        self.codes[steps] = self.fates.of(columns)
        self.codes[self.fates.played(columns)] = packets.ARRIVED
        self.sources[steps] = packets.sources(columns)
        self._undelivered[steps] = columns["delivered"] == 0

    def finish(self) -> None:
        self.codes = self.fates.settled(self.codes, np.arange(len(self.codes)))

    @cached_property
    def outages(self) -> Outages:
        was_in_vain = np.isin(self.codes, (packets.MISSED, packets.OVERTAKEN))
        return Outages.of(self._undelivered if self.probes_each_step else was_in_vain)


class SensorBins:
    def __init__(self, link: SensorLink, steps: int) -> None:
        self.link, self.name = link, link.name
        self.is_overdue = np.zeros(steps, bool)

    @cached_property
    def outages(self) -> Outages:
        return Outages.of(self.is_overdue, self.link.period)


class Bins:
    """Reads the steps once, piece by piece."""

    def __init__(self, run: Run, chunks: Iterable[Rows], panels: list[Panel]) -> None:
        scenario = run.scenario
        steps = run.summary["steps"]
        self.width = 1 if steps <= _MOST_SINGLE_STEPS else math.ceil(steps / _BINS)
        self.edges = np.append(np.arange(0, steps, self.width), steps)
        bins = len(self.edges) - 1
        self.traces = [Trace(panel, {}) for panel in panels]
        self.costs = np.zeros(bins)  # sums
        self.commands = [CommandBins(link, run, bins) for link in command_links(scenario)]
        self.sensors = [SensorBins(link, steps) for link in sensor_links(scenario)]
        self._scenario = scenario
        if self._read(chunks, steps) < steps:
            raise ScenarioError(
                f"{(run.folder or Path()) / STEPS_FILE} does not hold the run's {steps:,} steps in "
                "order. Restore it, or run again."
            )
        for link in self.commands:
            link.finish()

    @property
    def fates(self) -> Strips:
        return {each.name: self._counts(each.codes, each.fates.names) for each in self.commands}

    @property
    def sources(self) -> Strips:
        return {each.name: self._counts(each.sources, packets.SOURCES) for each in self.commands}

    @property
    def measurements(self) -> Strips:
        return {each.name: self._counts(each.is_overdue, MEASUREMENTS) for each in self.sensors}

    def command_link_of(self, place: int) -> CommandBins:
        """That which carries an input."""
        return next(each for each in self.commands if place in each.link.inputs)

    def outages(self, own: CommandBins | None = None) -> dict[str, Outages]:
        """Those that bear on a panel: of its `own` link, and of one that is alone of its kind."""
        found = {}
        if own or len(self.commands) == 1:
            found["command"] = (own or self.commands[0]).outages
        if len(self.sensors) == 1:
            found["sensor"] = self.sensors[0].outages
        return found

    def _counts(self, codes: packets.Codes | Mask, names: tuple[str, ...]) -> dict[str, Array]:
        return {
            name: np.add.reduceat(codes == code, self.edges[:-1], dtype=float)
            for code, name in enumerate(names)
        }

    def _read(self, chunks: Iterable[Rows], steps: int) -> int:
        """Gives the number of steps that were in order."""
        seen = 0
        for chunk in chunks:
            rows = chunk[: steps - seen]  # a run that is under way has gone on since its summary
            if not np.array_equal(rows["step"], np.arange(seen, seen + len(rows))):
                break
            if len(rows):
                with np.errstate(all="ignore"):
                    self._add(rows)
            seen += len(rows)
        return seen

    def _add(self, rows: Rows) -> None:
        places = rows["step"] // self.width
        for trace in self.traces:
            series = trace.panel.series(rows)
            for name, values in series.items():
                trace.series.setdefault(name, Span(len(self.costs))).add(places, values)
            if "true" in series:
                lower, upper = trace.panel.limits
                trace.crossings += int(np.sum((series["true"] < lower) | (series["true"] > upper)))
        np.add.at(self.costs, places, _costs(self._scenario, rows))
        for link in self.commands:
            link.add(rows, places)
        for sensor in self.sensors:
            sensor.is_overdue[rows["step"]] = sensor.link.is_overdue(rows)


def _costs(scenario: Scenario, rows: Rows) -> Array:
    if scenario.is_exact:
        return np.asarray(rows["cost"])
    errors, efforts = scenario.deviations(
        rows["step"], rows["x"][:, None], rows["applied"][:, None]
    )
    of_states = (errors @ scenario.weight("Q") * errors).sum(axis=(1, 2))
    of_inputs = (efforts @ scenario.weight("R") * efforts).sum(axis=(1, 2))
    return np.asarray(of_states + of_inputs)
