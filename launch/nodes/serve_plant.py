"""Drives the plant on its station. It starts the run, keeps its clock, records it and ends it."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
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
from lossyloop.protocol.ring import NodeId
from lossyloop.protocol.role import DOWN, UP, actuator_at, side_of
from lossyloop.protocol.station import RECORD_SECONDS, Station
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.user_code.watch import CodeFailure

Progress = Callable[[int], None]

INTERRUPTED = Stop(status="interrupted", reason="The run was interrupted.")

_PROGRESS_SECONDS = 0.2
_STOP_SECONDS = 1.0
_STOP_COPIES = 10  # copies of the stop, as datagrams
_BACKLOG = 8  # the most rows, or overdue messages, that may hold up one step
_SCHEDULING_SECONDS = 0.05  # for which a busy host may hold up an actuator's answer


def throttled(progress: Progress) -> Progress:
    due = 0.0

    def report(steps: int) -> None:
        nonlocal due
        now = time.perf_counter()
        if now >= due:
            due = now + _PROGRESS_SECONDS
            progress(steps)

    return report


def given_up(stop: Stop, peer: NodeId | str) -> Stop:
    """Only the plant node can complete a run, so a stop from anyone else is a failure."""
    reason = stop.reason.strip()[:999].rstrip(".") or f"The {peer} stopped the run"
    return replace(stop, status="failed", reason=f"{reason}.")


class _Stopped(Exception):
    def __init__(self, stop: Stop) -> None:
        self.stop = stop


@dataclass(slots=True)
class _Answers:
    """How one actuator has answered in real time. Times are by the plant's clock."""

    node: NodeId
    is_answering: bool = True  # an input has come since the last missed one
    came_at: float = 0.0  # the newest input
    used_at: float = 0.0  # the end of the last step that had one
    missed: int = 0
    latency: Durations = field(default_factory=Durations)


class PlantServer:
    def __init__(
        self, station: Station, plant: Plant, scenario: Scenario, folder: Path, progress: Progress
    ) -> None:
        self._station, self._plant = station, plant
        self._plans_come_late = scenario.late_plans
        self._recorder = Recorder(scenario, folder)
        self._progress = throttled(progress)
        self._answers = [_Answers(station.peers[side].node) for side in station.sides(UP)]
        self._actuators = range(len(self._answers))
        self._latency = Durations()  # of all actuators
        self._overruns = self._missed_inputs = 0  # in steps
        self._echoes: dict[int, Stop] = {}  # by side
        self._long_patience = REPORT_PATIENCE
        self._bundler: Bundler | None = None
        self._traffic: TrafficRecorder | None = None
        if station.datagrams and scenario.plant.dt:
            dt = scenario.plant.dt
            self._long_patience = max(REPORT_PATIENCE, round(RECORD_SECONDS / dt))
            self._bundler = Bundler(scenario)
            self._traffic = TrafficRecorder(folder, dt, [each.node.name for each in self._answers])

    def serve(self, patience: float) -> Stop:
        dt = self._station.peers[DOWN].greeting.dt
        with deferred_interruption() as self._interruption:
            try:
                if self._station.realtime and dt:
                    for answers in self._answers:
                        answers.used_at = time.perf_counter()
                    self._real_time(dt, patience)
                else:
                    self._lock_step()
                stop = ending(self._plant)
            except _Stopped as stopped:
                stop = stopped.stop
            except (PeerLost, CodeFailure) as error:
                stop = Stop(status="failed", reason=str(error))
            self._broadcast(stop)
            for step in self._plant.settled_steps(patience=0):
                self._recorder.add(step)
            timing = self._timing()
            if failure := self._write_failure():
                stop = replace(stop, status="failed", reason=failure)
            late = [self._echoes.get(side, Stop()).late for side in self._station.sides(UP)]
            stop = replace(stop, dropped=self._dropped(), late=sum(late))
            self._recorder.finish(stop, late, diverged=self._plant.diverged, realtime=timing)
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
        start = time.perf_counter()
        while not plant.finished:
            announced = time.perf_counter()
            deadline = start + (plant.step + 1) * dt
            self._announce()
            self._record()
            self._listen_until(deadline, self._actuators)
            missing = [actuator for actuator, given in enumerate(plant.inputs) if given is None]
            overran = bool(missing) and not self._deadline_is_usual()
            for actuator in missing:
                station.send(side_of(UP, actuator), Deadline(step=plant.step))
            if missing:
                self._await_late_inputs(deadline, dt)
            if overran or not all(plant.inputs):
                self._overruns += 1
            self._count_inputs(dt, patience)
            for actuator, given in enumerate(plant.inputs):
                if given and given.source == "packet":
                    waited = max(self._answers[actuator].came_at - announced, 0)
                    self._add_latency(actuator, waited + (given.age or 0) * dt)
            self._listen_until(deadline)
            plant.advance()

    def _deadline_is_usual(self) -> bool:
        """Where plans come late by design, only the deadline can settle a step.

        The controller must then have done its part. Beside datagrams its report cannot show that.
        """
        return self._plans_come_late and (self._plant.reported or bool(self._station.datagrams))

    def _await_late_inputs(self, deadline: float, dt: float) -> None:
        """An actuator that has stopped answering holds up no other, and the plant only briefly."""
        answering = [each for each in self._actuators if self._answers[each].is_answering]
        if answering:
            end = max(time.perf_counter() + dt / 2, deadline + _SCHEDULING_SECONDS)
            self._listen_until(end, answering)
        else:
            self._listen_until(deadline + dt / 2, self._actuators)

    def _announce(self) -> None:
        for message in self._news():
            self._station.send(DOWN, message)

    def _news(self) -> list[Message]:
        news = self._plant.announce()
        return self._bundler.bundle(news) if self._bundler else news

    def _count_inputs(self, dt: float, patience: float) -> None:
        """Infinite patience means that all nodes share a host, so a closed link is final."""
        now = time.perf_counter()
        self._missed_inputs += not all(self._plant.inputs)
        for answers, given in zip(self._answers, self._plant.inputs, strict=True):
            if given:
                answers.used_at = now
                continue
            answers.missed += 1
            answers.is_answering = False
            if now - answers.used_at - dt > patience:
                raise PeerLost(
                    f"The plant heard nothing from the {answers.node} for {patience:g} s."
                )
            is_final = math.isinf(patience) and not answers.node.is_expendable
            if is_final and UP in self._station.unreachable():
                raise PeerLost("The plant lost its connection to the actuator.")

    def _add_latency(self, actuator: int, seconds: float) -> None:
        self._latency.add(seconds)
        self._answers[actuator].latency.add(seconds)

    def _has_inputs(self, actuators: Sequence[int]) -> bool:
        return bool(actuators) and all(map(self._plant.inputs.__getitem__, actuators))

    def _listen_until(self, deadline: float, awaited: Sequence[int] = ()) -> None:
        """Or until those actuators, if any are named, have given their inputs."""
        overdue, most_overdue = 0, _BACKLOG * len(self._answers)
        while not self._has_inputs(awaited) and overdue < most_overdue:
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
            self._echoes[side] = message
            raise _Stopped(given_up(message, self._station.peers[side].node))
        self._take(side, message)
        return True

    def _take(self, side: int, message: Message) -> None:
        if type(message) is Traffic and self._traffic:
            self._traffic.add(message, actuator_at(side))
            self._traffic.write_some()
            return
        if type(message) is Input:
            answers = self._answers[actuator_at(side)]
            answers.is_answering, answers.came_at = True, time.perf_counter()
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
        return DOWN in self._station.datagrams and not self._station.datagrams[DOWN].silent

    def _broadcast(self, stop: Stop) -> None:
        """Send the stop round the ring or, if that is broken, both ways, and gather the echoes."""
        station = self._station
        seconds = _STOP_SECONDS if stop.status == "completed" else _STOP_SECONDS / 4
        silent = {side_of(UP, each.node.number) for each in self._answers if not each.is_answering}
        gone = silent & set(station.unreachable()) if silent else silent
        actuators = set(station.sides(UP)) - gone
        if station.send(DOWN, stop):
            # Beside datagrams, the controller's own echo shows that all its reports are in.
            self._await_echoes(actuators | set(station.datagrams), seconds, round_the_ring=True)
        told = {side for side in actuators - set(self._echoes) if station.send(side, stop)}
        self._await_echoes(told, seconds, round_the_ring=False)
        if station.datagrams and "controller" not in self._dropped():
            for _ in range(_STOP_COPIES):
                station.datagrams[DOWN].send(encode(stop))

    def _await_echoes(self, sides: set[int], seconds: float, *, round_the_ring: bool) -> None:
        start = time.perf_counter()
        while not sides <= self._echoes.keys():
            is_worth_waiting = round_the_ring and self._plant.finished and self._hears_datagrams()
            waits_long = is_worth_waiting and not self._interruption.requested
            left = start + (RECORD_SECONDS if waits_long else seconds) - time.perf_counter()
            received = self._station.receive(min(left, QUIET_SECONDS))
            if received is None and left <= QUIET_SECONDS:
                break
            if received is None:
                continue
            side, message = received
            if type(message) is Stop:
                self._echoes[side] = message
            elif type(message) in (Report, Traffic) and self._station.realtime:
                self._take(side, message)

    def _dropped(self) -> dict[str, int]:
        """By node. Each actuator calls itself "actuator", so its side tells whose count that is."""
        dropped = {"plant": self._station.dropped}
        for side in sorted(self._echoes):
            for role, count in self._echoes[side].dropped.items():
                if role != "actuator":
                    dropped[role] = count
                elif side != DOWN:
                    dropped[self._station.peers[side].node.key] = count
        return dropped

    def _timing(self) -> dict[str, Any] | None:
        if not self._station.realtime:
            return None
        by_actuator = {
            each.node.name: {
                "missed_inputs": each.missed,
                "latency_seconds": each.latency.summary(),
            }
            for each in self._answers
            if each.node.name
        }
        return {
            "overruns": self._overruns,
            "missed_inputs": self._missed_inputs,
            "skipped_states": self._recorder.unreported,
            "latency_seconds": self._latency.summary(),
            **({"actuators": by_actuator} if by_actuator else {}),
            **({"links": self._traffic.finish()} if self._traffic else {}),
        }
