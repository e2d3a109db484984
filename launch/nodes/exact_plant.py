"""Drives the plant in real time under exact timing.

At each sample it sends the actuator a `tick`, and moves through the inputs that the answer lists.
"""

import heapq
import time
from pathlib import Path
from typing import Any

from lossyloop.launch.nodes.serve_plant import PlantServer, Progress
from lossyloop.launch.record.delays import DelayRecorder
from lossyloop.launch.streams import sensor_slots
from lossyloop.plant.role import Plant
from lossyloop.protocol.messages import Input, Measurement, Message, Report, Tick
from lossyloop.protocol.role import DOWN, UP
from lossyloop.protocol.station import Station
from lossyloop.scenario.resolved import Scenario


class ExactPlantServer(PlantServer):
    def __init__(
        self, station: Station, plant: Plant, scenario: Scenario, folder: Path, progress: Progress
    ) -> None:
        super().__init__(station, plant, scenario, folder, progress)
        assert scenario.plant.dt
        self._dt, sensing = scenario.plant.dt, scenario.wiring.sensing
        self._slots = None  # of the sensor's link, if its timing is exact
        if sensing and sensing.triggers:
            self._slots = sensor_slots(sensing.link, scenario.seed, [0])
        self._held: list[tuple[float, int, Message]] = []  # a heap, by when they are due
        self._newest_sent = -1
        compute_time = scenario.controller.compute_time or 0.0
        self._delays = DelayRecorder(folder, compute_time, has_sensor_link=bool(self._slots))

    def _real_time(self, dt: float, patience: float) -> None:
        plant, station = self._plant, self._station
        station.send(UP, Tick(step=0))
        start = heard = sampled = time.perf_counter()
        while not plant.finished:
            deadline = start + (plant.step + 1) * dt
            self._sample(sampled)
            self._release(time.perf_counter())
            self._record()
            self._listen_until(deadline, or_input=False)
            station.send(UP, Tick(step=plant.step + 1))
            self._listen_until(self._end_of_grace(deadline, dt), or_input=True)
            sampled = time.perf_counter()
            if plant.input is None:
                self._overruns += 1
                self._miss_input(sampled - heard - dt, patience)
            else:
                heard = sampled
            plant.advance()

    def _sample(self, now: float) -> None:
        step = self._plant.step
        self._delays.sampled(step, now)
        if self._slots is None:
            self._announce()
            self._delays.sent(step, now)
            return
        messages, transit = self._plant.announce(), next(self._slots).transit.item()
        if type(messages[0]) is Measurement:
            measurement = self._bundler.bundle(messages) if self._bundler else messages[0]
            heapq.heappush(self._held, (now + transit * self._dt, step, measurement))

    def _release(self, now: float) -> None:
        while self._held and self._held[0][0] <= now:
            _, step, measurement = heapq.heappop(self._held)
            self._delays.sent(step, time.perf_counter())
            self._station.send(DOWN, measurement)
            self._newest_sent = max(self._newest_sent, step)

    def _listen_until(self, deadline: float, *, or_input: bool) -> None:
        while self._held and self._held[0][0] < deadline:
            super()._listen_until(self._held[0][0], or_input=or_input)
            self._release(time.perf_counter())
            if or_input and self._plant.input:
                return
        super()._listen_until(deadline, or_input=or_input)

    def _take(self, side: int, message: Message) -> None:
        if side == DOWN and type(message) is Report:
            self._delays.reported(message, time.perf_counter())
        if side == UP and type(message) is Input:
            for step, delay in message.delays or ():
                self._delays.arrived(step, delay * self._dt)
                self._latency.add(delay * self._dt)
        super()._take(side, message)

    def _write_failure(self) -> str | None:
        return super()._write_failure() or self._delays.failure

    def _timing(self) -> dict[str, Any] | None:
        self._delays.finish()
        timing = super()._timing()
        if timing and self._slots:  # the controller has had no cause to report on the last steps
            unasked = self._plant.step - 1 - self._newest_sent
            timing["skipped_states"] = max(timing["skipped_states"] - max(unasked, 0), 0)
        return timing
