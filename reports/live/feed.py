"""The newest steps of a run, read from its folder while it is being written."""

import logging
import os
import time
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from lossyloop.launch.record.columns import columns_of, header, parse_rows, row_type
from lossyloop.launch.record.crossings import Crossing, crossing_text, first_crossing
from lossyloop.launch.record.folders import SCENARIO_FILE, STEPS_FILE, SUMMARY_FILE
from lossyloop.launch.record.results import Run, crossing_of, read_summary
from lossyloop.reports.run_text import run_facts
from lossyloop.reports.runs import packets
from lossyloop.reports.runs.effects import DELAY_LABEL, TIMING_NOTE, Effects
from lossyloop.reports.runs.panels import Panel, Rows, input_panels, state_panels
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.load import load_stored
from lossyloop.scenario.resolved import Scenario

WINDOW = 1000  # steps

_FATE = 1  # its place in a row
_MOST_STATES = 8
_MOST_INPUTS = 4
_SEARCH_BYTES = 2**22  # of steps.csv, for each request
_LONGEST_CELL = 26  # bytes: a double, its comma, and one to spare

log = logging.getLogger("lossyloop")


class Feed:
    """Follows the run in a folder, or else the newest run in its subfolders."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._tail: _Tail | None = None
        self._trouble = ""

    def news(self, run: str, after: int) -> dict[str, Any]:
        """For a page that has drawn `run` up to step `after`. Another run is sent whole."""
        folder = self._folder
        try:
            folder = _run_folder(folder)
            news = self._read(folder, run, after)
        except (ScenarioError, OSError) as error:
            if not _has_started(folder):  # its files are still being written, or replaced
                return {"status": "waiting", "folder": str(folder)}
            # The message may quote a file, so it is for the terminal alone.
            if str(error) != self._trouble:
                self._trouble = str(error)
                log.warning(self._trouble)
            return {"status": "unreadable", "folder": str(folder)}
        self._trouble = ""
        return news

    def _read(self, folder: Path, run: str, after: int) -> dict[str, Any]:
        stamp = (folder / SCENARIO_FILE).stat()
        name = f"{stamp.st_ino}-{stamp.st_mtime_ns}-{stamp.st_size}"
        if self._tail is None or self._tail.name != name:
            self._tail = _Tail(folder, name)
        tail = self._tail
        # The summary is written last and read first, so the end never overtakes the last steps.
        summary = read_summary(folder) if (folder / SUMMARY_FILE).exists() else None
        ending = _ending(summary, tail.scenario) if summary else {}
        if not ending and not (folder / STEPS_FILE).exists():
            return {"status": "waiting", "folder": str(folder)}
        idle_seconds = tail.catch_up(finished=bool(ending))
        news: dict[str, Any] = {"status": "running", "folder": str(folder), "run": name}
        news["idle"] = idle_seconds
        crossing = tail.crossing(summary)
        news["crossing"] = crossing_text(crossing) if crossing else ""
        news["fates"] = tail.fates()  # those of earlier steps may have changed
        if run != name:
            return news | ending | {"layout": tail.layout(), "rows": list(tail.rows)}
        return news | ending | {"rows": [row for row in tail.rows if row[0] > after]}


def _has_started(folder: Path) -> bool:
    return os.path.exists(folder / STEPS_FILE) or os.path.exists(folder / SUMMARY_FILE)


def _run_folder(folder: Path) -> Path:
    if _has_started(folder):
        return folder
    runs = [path.parent for path in folder.glob(f"*/{STEPS_FILE}")]
    stamps = [run / SCENARIO_FILE for run in runs if (run / SCENARIO_FILE).exists()]
    return max(stamps, key=os.path.getmtime).parent if stamps else folder


def _ending(summary: dict[str, Any], scenario: Scenario) -> dict[str, Any]:
    facts = run_facts(summary, scenario)
    return {"status": summary["status"], "reason": summary["reason"], "facts": facts}


class _Tail:
    """The last steps of one run, each as [step, fate, source, depth, the panels' series...].

    Under exact timing a row ends in the two values of its Effect.
    """

    def __init__(self, folder: Path, name: str) -> None:
        self.name = name
        self.rows: deque[list[Any]] = deque(maxlen=WINDOW)
        self._path = folder / STEPS_FILE
        self.scenario = scenario = load_stored(folder / SCENARIO_FILE)
        columns = columns_of(scenario)
        self._header, self._row_type = header(columns), row_type(columns)
        self._depth = packets.BufferDepth(scenario)
        self._effects = Effects(scenario) if scenario.is_exact else None
        self._by_play = packets.records_ages(scenario)  # the folder does not say if time is real
        self._offset = 0
        self._crossing: Crossing | None = None
        self._searched = 0  # bytes of steps.csv in which no limit is crossed
        states, inputs = state_panels(scenario), input_panels(scenario)
        ranked = sorted(
            states, key=lambda panel: (panel.setpoint is None, np.isinf(panel.limits).all())
        )
        shown = [panel for panel in states if panel in ranked[:_MOST_STATES]]
        self._panels: list[Panel] = [*shown, *inputs[:_MOST_INPUTS]]
        self._left_out = len(states) + len(inputs) - len(self._panels)

    def layout(self) -> dict[str, Any]:
        no_rows = np.empty(0, self._row_type)
        return {
            "steps": self.scenario.steps,
            "dt": self.scenario.plant.dt,
            "window": WINDOW,
            "fates": packets.FATES_BY_PLAY if self._by_play else packets.FATES,
            "note": packets.BY_PLAY_NOTE if self._by_play else "",
            "timing": {"label": DELAY_LABEL, "note": TIMING_NOTE} if self._effects else None,
            "sources": packets.SOURCES,
            "hasDepth": self._depth.is_known,
            "leftOut": self._left_out,
            "panels": [
                {
                    "label": panel.signal.label,
                    "limits": _plain(np.array(panel.limits)),
                    "series": list(panel.series(no_rows)),
                }
                for panel in self._panels
            ],
        }

    def fates(self) -> list[int]:
        fates = np.array([row[_FATE] for row in self.rows], np.int8)
        if self._by_play:
            packets.spare_the_newest(fates, self.scenario)
        return list(fates.tolist())

    def catch_up(self, *, finished: bool) -> float:
        """Gives the seconds since the file last grew."""
        if not self._path.exists():
            return 0.0
        try:
            lines, end = self._new_lines(finished=finished)
            if lines:
                self._add(parse_rows(lines, self._row_type))
            if (
                self.scenario.plant.limits
                and self._searched < end
                and not (self._crossing or finished)
            ):
                self._search()
        except ValueError as error:
            raise ScenarioError(
                f"{self._path} is not as a run wrote it: {error}. Restore it, or run again."
            ) from None
        self._offset = end
        return max(time.time() - self._path.stat().st_mtime, 0.0)

    def crossing(self, summary: dict[str, Any] | None) -> Crossing | None:
        if summary and not self._crossing:
            self._crossing = crossing_of(Run(self.scenario, summary, self._path.parent))
        return self._crossing

    def _search(self) -> None:
        """From the first step on, since the window may have skipped the crossing."""
        with self._path.open("rb") as file:
            file.seek(max(self._searched, len(file.readline(_SEARCH_BYTES))))
            *lines, rest = file.read(_SEARCH_BYTES).split(b"\n")
            end = file.tell() - len(rest)
        if rows := [line.decode() for line in lines if line.strip()]:
            plant = self.scenario.plant
            table = np.loadtxt(rows, delimiter=",", usecols=range(1 + plant.shown), ndmin=2)
            self._crossing = first_crossing(plant, table[:, 0], table[:, 1:])
            self._searched = end

    def _new_lines(self, *, finished: bool) -> tuple[list[str], int]:
        """Whole rows, and where they end. What the window has no room for is skipped."""
        most_bytes = (WINDOW + 1) * _LONGEST_CELL * len(self._header)
        with self._path.open("rb") as file:
            first = file.readline(most_bytes)
            if not first.endswith(b"\n") and not finished:
                return [], 0
            if first and first.decode("utf-8-sig").strip().split(",") != self._header:
                raise ValueError(f"its columns are not those of {SCENARIO_FILE}")
            start = max(self._offset, len(first))
            size = file.seek(0, os.SEEK_END)
            skips = size - start > most_bytes
            file.seek(size - most_bytes if skips else start)
            if skips:
                file.readline(most_bytes)  # the rest of a row
                self._depth = packets.BufferDepth(self.scenario)
            *lines, rest = file.read(most_bytes).split(b"\n")
            if finished and rest.count(b",") == len(self._header) - 1:  # saved by an editor
                lines, rest = [*lines, rest], b""
            return [line.decode() for line in lines if line.strip()], file.tell() - len(rest)

    def _add(self, rows: Rows) -> None:
        fates = packets.fates(rows, by_play=self._by_play)
        columns = [rows["step"], fates, packets.sources(rows), self._depth.of(rows)]
        with np.errstate(all="ignore"):
            for panel in self._panels:
                columns += panel.series(rows).values()
        if self._effects:
            columns += self._effects.of(rows)
        self.rows.extend(_plain(np.column_stack(columns)[-WINDOW:]))
        if self._by_play:
            played = set(packets.played(rows).tolist())
            for row in self.rows:
                if row[0] in played:
                    row[_FATE] = packets.ARRIVED


def _plain(values: np.ndarray[Any, Any]) -> list[Any]:
    """JSON has null for what is not finite."""
    plain = values.astype(object)
    plain[~np.isfinite(values)] = None
    return list(plain.tolist())
