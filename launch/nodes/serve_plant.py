"""Drives the plant on its station. It starts the run, keeps its clock, records it and ends it."""

import math
import time
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from lossyloop.launch.lifetime import deferred_interruption
from lossyloop.launch.nodes.packing import Bundler
from lossyloop.launch.nodes.serve import react, require_peers
from lossyloop.launch.record.metrics import Durations
from lossyloop.launch.record.recorder import Recorder, ending
from lossyloop.launch.record.traffic import TrafficRecorder
from lossyloop.plant.role import REPORT_PATIENCE, Plant
from lossyloop.protocol.codec import encode
from lossyloop.protocol.errors import PeerLost
from lossyloop.protocol.link import QUIET_SECONDS
from lossyloop.protocol.messages import Deadline, Input, Message, Report, Stop, Traffic
from lossyloop.protocol.role import DOWN, UP
from lossyloop.protocol.station import RECORD_SECONDS, Station
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.user_code.watch import CodeFailure

Progress = Callable[[int], None]

INTERRUPTED = Stop(status="interrupted", reason="The run was interrupted.")

_PROGRESS_SECONDS = 0.2
_STOP_SECONDS = 1.0
_STOP_COPIES = 10  # copies of the stop, as datagrams
_BACKLOG = 8  # the most rows, or overdue messages, that may hold up one step
_SCHEDULING_SECONDS = 0.05  # for which a busy host may hold up the actuator's answer


def throttled(progress: Progress) -> Progress:
    due = 0.0

    def report(steps: int) -> None:
        nonlocal due
        now = time.perf_counter()
        if now >= due:
            due = now + _PROGRESS_SECONDS
            progress(steps)

    return report


def given_up(stop: Stop, peer: str) -> Stop:
    """Only the plant node can complete a run, so a stop from anyone else is a failure."""
    reason = stop.reason.strip()[:999].rstrip(".") or f"The {peer} stopped the run"
    return replace(stop, status="failed", reason=f"{reason}.")


class _Stopped(Exception):
    def __init__(self, stop: Stop) -> None:
        self.stop = stop


class PlantServer:
    def __init__(
        self, station: Station, plant: Plant, scenario: Scenario, folder: Path, progress: Progress
    ) -> None:
        self._station, self._plant = station, plant
        self._plans_come_late = scenario.late_plans
        self._recorder = Recorder(scenario, folder)
        self._progress = throttled(progress)
        self._latency = Durations()
        self._overruns = 0
        self._missed_inputs = 0
        self._answering = True  # whether an input has come since the last missed one
        self._long_patience = REPORT_PATIENCE
        self._bundler: Bundler | None = None
        self._traffic: TrafficRecorder | None = None
        if station.datagrams and scenario.plant.dt:
            dt = scenario.plant.dt
            self._long_patience = max(REPORT_PATIENCE, round(RECORD_SECONDS / dt))
            self._bundler = Bundler(scenario)
            self._traffic = TrafficRecorder(folder, dt)

    def serve(self, patience: float) -> Stop:
        hello = self._station.hello
        with deferred_interruption() as self._interruption:
            try:
                if hello.realtime and hello.dt:
                    self._real_time(hello.dt, patience)
                else:
                    self._lock_step()
                stop = ending(self._plant)
            except _Stopped as stopped:
                stop = stopped.stop
            except (PeerLost, CodeFailure) as error:
                stop = Stop(status="failed", reason=str(error))
            stop = self._broadcast_stop(stop)
            for step in self._plant.settled_steps(patience=0):
                self._recorder.add(step)
            timing = self._timing()
            if failure := self._write_failure():
                stop = replace(stop, status="failed", reason=failure)
            self._recorder.finish(stop, diverged=self._plant.diverged, realtime=timing)
        return stop

    def _lock_step(self) -> None:
        self._announce()
        while not self._plant.finished:
            if not self._handle(self._station.expect(self._plant.awaited)):
                require_peers(self._station)
            self._record()

    def _real_time(self, dt: float, patience: float) -> None:
        """Deadlines are multiples of dt from the start, so lateness never adds up."""
        plant, station = self._plant, self._station
        start = heard = time.perf_counter()
        while not plant.finished:
            announced = time.perf_counter()
            deadline = start + (plant.step + 1) * dt
            self._announce()
            self._record()
            self._listen_until(deadline, or_input=True)
            overran = plant.input is None and not self._deadline_is_usual()
            if plant.input is None:
                station.send(UP, Deadline(step=plant.step))
                self._listen_until(self._end_of_grace(deadline, dt), or_input=True)
            now = time.perf_counter()
            if overran or plant.input is None:
                self._overruns += 1
            if plant.input is None:
                self._miss_input(now - heard - dt, patience)
            else:
                heard = now
                if plant.input.source == "packet":
                    self._latency.add(now - announced + (plant.input.age or 0) * dt)
            self._listen_until(deadline, or_input=False)
            plant.advance()

    def _deadline_is_usual(self) -> bool:
        """Where plans come late by design, only the deadline can settle a step.

        The controller must then have done its part. Beside datagrams its report cannot show that.
        """
        return self._plans_come_late and (self._plant.reported or bool(self._station.datagrams))

    def _end_of_grace(self, deadline: float, dt: float) -> float:
        """Until when to wait for a late input. Briefly, if the actuator has stopped answering."""
        if not self._answering:
            return deadline + dt / 2
        return max(time.perf_counter() + dt / 2, deadline + _SCHEDULING_SECONDS)

    def _announce(self) -> None:
        messages = self._plant.announce()
        for message in [self._bundler.bundle(messages)] if self._bundler else messages:
            self._station.send(DOWN, message)

    def _miss_input(self, silence: float, patience: float) -> None:
        """Infinite patience means that all nodes share a host, so a closed link is final."""
        self._missed_inputs += 1
        self._answering = False
        if silence > patience:
            raise PeerLost(f"The plant heard nothing from the actuator for {patience:g} s.")
        if math.isinf(patience) and "actuator" in self._station.unreachable():
            raise PeerLost("The plant lost its connection to the actuator.")

    def _listen_until(self, deadline: float, *, or_input: bool) -> None:
        overdue = 0
        while not (or_input and self._plant.input) and overdue < _BACKLOG:
            left = deadline - time.perf_counter()
            if left <= 0:
                overdue += 1
            received = self._station.receive(min(left, QUIET_SECONDS))
            if not self._handle(received) and left <= QUIET_SECONDS:
                return

    def _handle(self, received: tuple[int, Message] | None) -> bool:
        """Whether there was a message."""
        if self._interruption.requested:
            raise _Stopped(INTERRUPTED)
        if received is None:
            return False
        side, message = received
        if type(message) is Stop:
            raise _Stopped(given_up(message, self._station.links[side].peer_role))
        self._take(side, message)
        return True

    def _take(self, side: int, message: Message) -> None:
        if type(message) is Traffic and self._traffic:
            self._traffic.add(message)
            self._traffic.write_some()
            return
        if type(message) is Input:
            self._answering = True
        for reply in react(self._station, self._plant, side, message):
            self._station.send(reply.side, reply.message)

    def _record(self) -> None:
        patience = self._long_patience if self._hears_datagrams() else REPORT_PATIENCE
        for step in islice(self._plant.settled_steps(patience), _BACKLOG):
            self._recorder.add(step)
            self._progress(self._recorder.steps)
        if self._traffic:
            self._traffic.write_some()
        if failure := self._write_failure():
            raise _Stopped(Stop(status="failed", reason=failure[:1000]))

    def _write_failure(self) -> str | None:
        return self._recorder.failure or (self._traffic.failure if self._traffic else None)

    def _hears_datagrams(self) -> bool:
        """If so, the controller is alive, and its reports over ZeroMQ may still arrive."""
        return self._station.datagrams is not None and not self._station.datagrams.silent

    def _broadcast_stop(self, stop: Stop) -> Stop:
        """Send the stop round the ring or, if that is broken, both ways, and gather the counts."""
        station = self._station
        seconds = _STOP_SECONDS if stop.status == "completed" else _STOP_SECONDS / 4
        echoes = [stop]
        for side in (DOWN, UP):
            if not any("actuator" in echo.dropped for echo in echoes) and station.send(side, stop):
                echoes += self._await_echoes(side, seconds)
        if station.datagrams and not any("controller" in echo.dropped for echo in echoes):
            for _ in range(_STOP_COPIES):
                station.datagrams.send(encode(stop))
        dropped = {"plant": station.dropped}
        for echo in echoes:
            dropped |= echo.dropped
        late = max(echo.late for echo in echoes)
        return replace(stop, dropped=dropped, late=late)

    def _await_echoes(self, told: int, seconds: float) -> list[Stop]:
        # Beside datagrams, the controller's own echo shows that all its reports are in.
        sides = {UP, told} if self._station.datagrams else {UP}
        echoes: list[Stop] = []
        start = time.perf_counter()
        while sides:
            is_worth_waiting = told == DOWN and self._plant.finished and self._hears_datagrams()
            waits_long = is_worth_waiting and not self._interruption.requested
            left = start + (RECORD_SECONDS if waits_long else seconds) - time.perf_counter()
            received = self._station.receive(min(left, QUIET_SECONDS))
            if received is None and left <= QUIET_SECONDS:
                break
            if received is None:
                continue
            side, message = received
            if type(message) is Stop:
                echoes.append(message)
                sides.discard(side)
            elif type(message) in (Report, Traffic) and self._station.hello.realtime:
                self._take(side, message)
        return echoes

    def _timing(self) -> dict[str, Any] | None:
        if not self._station.hello.realtime:
            return None
        return {
            "overruns": self._overruns,
            "missed_inputs": self._missed_inputs,
            "skipped_states": self._recorder.unreported,
            "latency_seconds": self._latency.summary(),
            **({"links": self._traffic.finish()} if self._traffic else {}),
        }
