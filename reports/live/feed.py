"""The newest steps of a run, read from its folder while it is being written."""

import logging
import os
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lossyloop.launch.record.columns import columns_of, header, parse_rows, row_type
from lossyloop.launch.record.crossings import Crossing, crossing_text, first_crossing
from lossyloop.launch.record.folders import DATAGRAMS_FILE, SCENARIO_FILE, STEPS_FILE, SUMMARY_FILE
from lossyloop.launch.record.results import Run, crossing_of, read_summary
from lossyloop.reports.live.window import WINDOW, Window
from lossyloop.reports.pages.subject import Subject
from lossyloop.reports.run_text import run_facts
from lossyloop.reports.runs.answer import run_answer
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.load import load_stored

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
        ending = _ending(summary, tail) if summary else {}
        if not ending and not (folder / STEPS_FILE).exists():
            return {"status": "waiting", "folder": str(folder)}
        idle_seconds = tail.catch_up(finished=bool(ending))
        news: dict[str, Any] = {"status": "running", "folder": str(folder), "run": name}
        news["idle"] = idle_seconds
        crossing = tail.crossing(summary)
        news["crossing"] = crossing_text(crossing) if crossing else ""
        news["crossingStep"] = crossing and crossing["step"]
        news |= tail.window.fates(summary or {}, has_datagrams=(folder / DATAGRAMS_FILE).exists())
        rows = tail.window.rows
        if run != name:
            return news | ending | {"layout": tail.layout(), "rows": list(rows)}
        return news | ending | {"rows": [row for row in rows if row[0] > after]}


def _has_started(folder: Path) -> bool:
    return os.path.exists(folder / STEPS_FILE) or os.path.exists(folder / SUMMARY_FILE)


def _run_folder(folder: Path) -> Path:
    if _has_started(folder):
        return folder
    runs = [path.parent for path in folder.glob(f"*/{STEPS_FILE}")]
    stamps = [run / SCENARIO_FILE for run in runs if (run / SCENARIO_FILE).exists()]
    return max(stamps, key=os.path.getmtime).parent if stamps else folder


def _ending(summary: dict[str, Any], tail: "_Tail") -> dict[str, Any]:
    if tail.scenario.name != summary["scenario"]:  # only the summary has its file's name
        tail.scenario = replace(tail.scenario, name=str(summary["scenario"]))
    scenario = tail.scenario
    summary = summary | {"first_crossing": tail.crossing(summary)}
    return {
        "status": summary["status"],
        "reason": summary["reason"],
        "answer": run_answer(summary, scenario),
        "diverged": bool(summary.get("diverged")),
        "facts": run_facts(summary, scenario),
    }


class _Tail:
    """Reads the end of one run's steps.csv into a Window."""

    def __init__(self, folder: Path, name: str) -> None:
        self.name = name
        self._path = folder / STEPS_FILE
        self.scenario = load_stored(folder / SCENARIO_FILE)
        self.window = Window(self.scenario)
        columns = columns_of(self.scenario)
        self._header, self._row_type = header(columns), row_type(columns)
        self._offset = 0
        self._crossing: Crossing | None = None
        self._searched = 0  # bytes of steps.csv in which no limit is crossed

    def layout(self) -> dict[str, Any]:
        subject = Subject.stored(self.scenario.name, self._path.parent)
        return self.window.layout() | {"about": subject.facts, "warnings": subject.notes}

    def catch_up(self, *, finished: bool) -> float:
        """Gives the seconds since the file last grew."""
        if not self._path.exists():
            return 0.0
        try:
            lines, end = self._new_lines(finished=finished)
            if lines:
                self.window.add(parse_rows(lines, self._row_type))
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
                self.window.skip()
            *lines, rest = file.read(most_bytes).split(b"\n")
            if finished and rest.count(b",") == len(self._header) - 1:  # saved by an editor
                lines, rest = [*lines, rest], b""
            return [line.decode() for line in lines if line.strip()], file.tell() - len(rest)
