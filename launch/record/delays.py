"""The delays that a real-time run met under exact timing, as a table that a scenario can replay.

An actuator times each command from its sample, so a row's sum is measured. The measurement's part
is the time for which the plant held it, and half of the quickest trip to the controller and back.
Times are in seconds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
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
    totals: dict[int, float] = field(default_factory=dict)  # until a command reached each actuator


class DelayRecorder:
    def __init__(
        self, folder: Path, compute_time: float, actuators: Sequence[str], *, has_sensor_link: bool
    ) -> None:
        self._compute_time, self._has_sensor_link = compute_time, has_sensor_link
        commands = [f"{name}.{COMMAND_COLUMN}" if name else COMMAND_COLUMN for name in actuators]
        columns = ["step", *commands, *([SENSOR_COLUMN] if has_sensor_link else [])]
        self._file = RowFile(folder / DELAYS_FILE, ",".join(columns))
        self._open: dict[int, _Sample] = {}  # by step, the oldest first
        self._round_trip = math.inf
        self._commands = [math.nan] * len(actuators)  # the delay of each one's last command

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
        is_sound = len(report.bytes_by_actuator) == len(self._commands)
        if sample and sample.sent_at is not None and is_sound and not report.unmeasured:
            sample.report = report
            trip = time - sample.sent_at - (report.solve_seconds or 0)
            self._round_trip = min(self._round_trip, max(trip, 0))

    def arrived(self, actuator: int, step: int, total: float) -> None:
        if sample := self._open.get(step):
            sample.totals.setdefault(actuator, total)

    def finish(self) -> None:
        while self._open:
            self._write_oldest()
        self._file.close()

    def _write_oldest(self) -> None:
        step = next(iter(self._open))
        sample = self._open.pop(step)
        sensor = self._sensor_delay(sample) if self._has_sensor_link else 0.0
        in_transit = {
            actuator: max(total - self._compute_time, 0)
            for actuator, total in sample.totals.items()
        }
        sensor = min([*in_transit.values(), sensor])
        for actuator in range(len(self._commands)):
            is_silent = sample.report and not sample.report.bytes_by_actuator[actuator]
            if actuator in in_transit:
                self._commands[actuator] = in_transit[actuator] - sensor
            elif not (is_silent or math.isnan(sensor)):
                self._commands[actuator] = math.nan  # lost. With no command, the last one repeats
        delays = [*self._commands, *([sensor] if self._has_sensor_link else [])]
        self._file.append(f"{step},{','.join(f'{delay:.6f}' for delay in delays)}\n")

    def _sensor_delay(self, sample: _Sample) -> float:
        if sample.sent_at is None or (sample.report is None and not sample.totals):
            return math.nan
        one_way = self._round_trip / 2 if math.isfinite(self._round_trip) else 0.0
        return sample.sent_at - sample.taken_at + one_way
