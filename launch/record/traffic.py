"""The fate of each datagram of a run: written as the nodes tell it, and summed up by link."""

from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from lossyloop.launch.record.folders import DATAGRAMS_FILE
from lossyloop.launch.record.metrics import Durations
from lossyloop.launch.record.row_file import RowFile
from lossyloop.protocol.datagrams import probe_interval
from lossyloop.protocol.messages import LOST, Traffic
from lossyloop.protocol.ring import of_link

HEADER = "link,number,delay_seconds"

_ROWS_AT_A_TIME = 16  # a node tells of hundreds at once, whose writing would cost a step


class _Totals:
    def __init__(self, dt: float) -> None:
        self._dt = dt
        self.delays = Durations()
        self.lost = self.slow = self.outage = self.longest_outage = 0
        self.expected: int | None = None  # the number that the next part should start at
        self.has_gaps = False
        self.silence: float | None = None  # before the end, once the last part is in

    def add(self, traffic: Traffic) -> None:
        self.has_gaps |= self.expected not in (None, traffic.first)
        self.expected = traffic.first + len(traffic.delays)
        self.silence = traffic.silence
        for delay in traffic.delays:
            if delay == LOST:
                self.lost += 1
                self.outage += 1
                self.longest_outage = max(self.longest_outage, self.outage)
            else:
                self.outage = 0
                self.delays.add(delay / 1e6)
                if delay / 1e6 > self._dt / 2:
                    self.slow += 1


class TrafficRecorder:
    def __init__(self, folder: Path, dt: float, actuators: Sequence[str] = ("",)) -> None:
        """All sensors share the plant's one link to the controller."""
        self._actuators = actuators
        self._longest_silence = 4 * probe_interval(dt)  # at the end, of a link that is not cut
        links = [of_link(link, name) for name in actuators for link in ("commands", "acks")]
        self._totals = {link: _Totals(dt) for link in ("measurements", *links)}
        self._file = RowFile(folder / DATAGRAMS_FILE, HEADER)
        self._unwritten: deque[tuple[str, Traffic]] = deque()

    @property
    def failure(self) -> str | None:
        return self._file.failure

    def add(self, traffic: Traffic, actuator: int = 0) -> None:
        name = "" if traffic.link == "measurements" else self._actuators[actuator]
        for start in range(0, max(len(traffic.delays), 1), _ROWS_AT_A_TIME):
            delays = traffic.delays[start : start + _ROWS_AT_A_TIME]
            part = replace(traffic, first=traffic.first + start, delays=delays)
            self._unwritten.append((of_link(traffic.link, name), part))

    def write_some(self) -> None:
        """Call it in each step, and after each `add`."""
        if not self._unwritten:
            return
        link, traffic = self._unwritten.popleft()
        self._totals[link].add(traffic)
        rows = (
            f"{link},{number},{'nan' if delay == LOST else delay / 1e6}\n"
            for number, delay in enumerate(traffic.delays, traffic.first)
        )
        self._file.append("".join(rows))

    def finish(self) -> dict[str, Any]:
        while self._unwritten:
            self.write_some()
        self._file.close()
        return {link: self._summary(totals) for link, totals in self._totals.items()}

    def _summary(self, totals: _Totals) -> dict[str, Any]:
        reached_the_end = totals.silence is not None and totals.silence <= self._longest_silence
        return {
            "sent": totals.delays.count + totals.lost,
            "lost": totals.lost,
            "slow": totals.slow,
            "longest_outage": totals.longest_outage,
            "delay_seconds": totals.delays.summary(),
            "complete": reached_the_end and not totals.has_gaps,
        }
