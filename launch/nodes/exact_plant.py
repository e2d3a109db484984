"""Drives the plant in real time under exact timing.

At each sample it sends each actuator a `tick`, and moves through the inputs that they answer with.
"""

import heapq
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lossyloop.launch.nodes.serve_plant import PlantServer, Progress
from lossyloop.launch.record.delays import DelayRecorder
from lossyloop.launch.streams import sensor_slots
from lossyloop.plant.role import Plant
from lossyloop.protocol.messages import Input, Measurement, Message, Report, Tick
from lossyloop.protocol.role import DOWN, UP, actuator_at
from lossyloop.protocol.station import Station
from lossyloop.scenario.resolved import Scenario


class ExactPlantServer(PlantServer):
    def __init__(
        self, station: Station, plant: Plant, scenario: Scenario, folder: Path, progress: Progress
    ) -> None:
        super().__init__(station, plant, scenario, folder, progress)
        assert scenario.plant.dt
        self._dt, self._trigger = scenario.plant.dt, scenario.wiring.trigger
        self._slots = None  # of the sensor that the controller waits for, if there is one
        if self._trigger is not None:
            link = scenario.wiring.sensors[self._trigger].link
            self._slots = sensor_slots(link, scenario.seed, [0], self._trigger)
        self._held: list[tuple[float, int, Message]] = []  # a heap, by when they are due
        self._newest_sent = -1
        self._delays = DelayRecorder(
            folder,
            scenario.controller.compute_time or 0.0,
            [each.node.name for each in self._answers],
            has_sensor_link=bool(self._slots),
        )

    def _real_time(self, dt: float, patience: float) -> None:
        plant = self._plant
        self._tick(0)
        start = sampled = time.perf_counter()
        while not plant.finished:
            deadline = start + (plant.step + 1) * dt
            self._sample(sampled)
            self._release(time.perf_counter())
            self._record()
            self._listen_until(deadline)
            self._tick(plant.step + 1)
            self._await_late_inputs(deadline, dt)
            sampled = time.perf_counter()
            self._overruns += not all(plant.inputs)
            self._count_inputs(dt, patience)
            plant.advance()

    def _tick(self, step: int) -> None:
        for side in self._station.sides(UP):
            self._station.send(side, Tick(step=step))

    def _sample(self, now: float) -> None:
        step = self._plant.step
        self._delays.sampled(step, now)
        if self._slots is None:
            self._announce()
            self._delays.sent(step, now)
            return
        transit = next(self._slots).transit.item()
        for message in self._news():
            if type(message) is Measurement and message.sensor == self._trigger:
                heapq.heappush(self._held, (now + transit * self._dt, step, message))
            elif type(message) is Measurement:
                self._station.send(DOWN, message)

    def _release(self, now: float) -> None:
        while self._held and self._held[0][0] <= now:
            _, step, measurement = heapq.heappop(self._held)
            self._delays.sent(step, time.perf_counter())
            self._station.send(DOWN, measurement)
            self._newest_sent = max(self._newest_sent, step)

    def _listen_until(self, deadline: float, awaited: Sequence[int] = ()) -> None:
        while self._held and self._held[0][0] < deadline:
            super()._listen_until(self._held[0][0], awaited)
            self._release(time.perf_counter())
            if self._has_inputs(awaited):
                return
        super()._listen_until(deadline, awaited)

    def _take(self, side: int, message: Message) -> None:
        if side == DOWN and type(message) is Report:
            self._delays.reported(message, time.perf_counter())
        if side != DOWN and type(message) is Input:
            for step, delay in message.delays or ():
                self._delays.arrived(actuator_at(side), step, delay * self._dt)
                self._add_latency(actuator_at(side), delay * self._dt)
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
