"""The delays that a real-time run met under exact timing, as a table that a scenario can replay.

The actuator times each command from its sample, so a row's sum is measured. The measurement's part
is the time for which the plant held it, and half of the quickest trip to the controller and back.
Times are in seconds.
"""

import math
from dataclasses import dataclass
from pathlib import Path

from lossyloop.launch.record.folders import DELAYS_FILE
from lossyloop.launch.record.row_file import RowFile
from lossyloop.protocol.messages import Report
from lossyloop.scenario.tables.link import LONGEST_DELAY

COMMAND_COLUMN, SENSOR_COLUMN = "command_one_way_s", "sensor_one_way_s"


@dataclass(slots=True)
class _Sample:
    taken_at: float
    sent_at: float | None = None
    report: Report | None = None
    total: float | None = None  # until its command reached the actuator


class DelayRecorder:
    def __init__(self, folder: Path, compute_time: float, *, has_sensor_link: bool) -> None:
        self._compute_time, self._has_sensor_link = compute_time, has_sensor_link
        columns = ["step", COMMAND_COLUMN, *([SENSOR_COLUMN] if has_sensor_link else [])]
        self._file = RowFile(folder / DELAYS_FILE, ",".join(columns))
        self._open: dict[int, _Sample] = {}  # by step, the oldest first
        self._round_trip = math.inf
        self._command = math.nan  # the delay of the last command

    @property
    def failure(self) -> str | None:
        return self._file.failure

    def sampled(self, step: int, time: float) -> None:
        self._open[step] = _Sample(time)
        if len(self._open) > LONGEST_DELAY:
            self._write_oldest()

    def sent(self, step: int, time: float) -> None:
        if sample := self._open.get(step):
            sample.sent_at = time

    def reported(self, report: Report, time: float) -> None:
        sample = self._open.get(report.step)
        if sample and sample.sent_at is not None and not report.unmeasured:
            sample.report = report
            trip = time - sample.sent_at - (report.solve_seconds or 0)
            self._round_trip = min(self._round_trip, max(trip, 0))

    def arrived(self, step: int, total: float) -> None:
        sample = self._open.get(step)
        if sample and sample.total is None:
            sample.total = total

    def finish(self) -> None:
        while self._open:
            self._write_oldest()
        self._file.close()

    def _write_oldest(self) -> None:
        step = next(iter(self._open))
        sample = self._open.pop(step)
        sensor = self._sensor_delay(sample) if self._has_sensor_link else 0.0
        is_silent = math.isnan(sensor) or (sample.report and not sample.report.bytes)
        if sample.total is not None:
            in_transit = max(sample.total - self._compute_time, 0)
            sensor = min(in_transit, sensor)
            self._command = in_transit - sensor
        elif not is_silent:  # a step with no command repeats the last delay, since it is no loss
            self._command = math.nan
        delays = [self._command, *([sensor] if self._has_sensor_link else [])]
        self._file.append(f"{step},{','.join(f'{delay:.6f}' for delay in delays)}\n")

    def _sensor_delay(self, sample: _Sample) -> float:
        if sample.sent_at is None or (sample.report is None and sample.total is None):
            return math.nan
        one_way = self._round_trip / 2 if math.isfinite(self._round_trip) else 0.0
        return sample.sent_at - sample.taken_at + one_way
