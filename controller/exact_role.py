"""The controller under exact timing, in real time."""

import math
from collections.abc import Callable

from msgspec.structs import replace

from lossyloop.controller.chain import Chain
from lossyloop.controller.role import Controller
from lossyloop.controller.wiring import Wiring
from lossyloop.protocol.messages import ACK_WINDOW, Ack, Measurement, Message, Report
from lossyloop.protocol.role import UP, Outgoing

_LONGEST_CATCH_UP = 0.5  # of a step. A controller too slow for more would fall ever further behind


class ComputingController(Controller):
    """A command leaves `compute_seconds` after its cause, or as soon as it is ready."""

    def __init__(
        self, chain: Chain, wiring: Wiring, clock: Callable[[], float], compute_seconds: float
    ) -> None:
        super().__init__(chain, wiring, clock, realtime=True)
        assert wiring.model.dt
        self._dt, self._compute_seconds = wiring.model.dt, compute_seconds

    def _act(self, step: int) -> list[Outgoing]:
        *packets, report = super()._act(step)
        return [*(packet._replace(delay=self._compute_seconds) for packet in packets), report]


class TriggeredController(ComputingController):
    """It acts on one sensor's newest measurement, once all that is waiting has been read."""

    def __init__(
        self, chain: Chain, wiring: Wiring, clock: Callable[[], float], compute_seconds: float
    ) -> None:
        super().__init__(chain, wiring, clock, compute_seconds)
        self._trigger = wiring.trigger
        self._newest: Measurement | None = None
        self._acks: dict[int, Ack] = {}  # the newest of each actuator

    @property
    def due(self) -> float:
        return -math.inf if self._newest else math.inf

    def handle(self, side: int, message: Message) -> list[Outgoing]:
        if side != UP or type(message) is not Measurement or message.sensor != self._trigger:
            return super().handle(side, message)
        self._require_sound(message)
        if message.step >= (self._newest.step + 1 if self._newest else self._next_step):
            self._newest = message
        return []

    def wake(self) -> list[Outgoing]:
        assert self._newest
        measurement, self._newest = self._newest, None
        reports = self._catch_up(measurement.step)
        self._measure(measurement)
        self._begin(measurement.step)
        self._waiting = None
        *packets, report = self._act(measurement.step)
        return [*packets, *reports, report]

    def _catch_up(self, step: int) -> list[Outgoing]:
        """A law's own state moves in the steps whose measurements did not come, too."""
        reports, end = [], self._stopwatch() + _LONGEST_CATCH_UP * self._dt
        for missed in range(max(self._next_step, step - ACK_WINDOW), step):
            if self._stopwatch() > end:
                break
            report = self._act(missed)[-1].message
            assert type(report) is Report
            reports.append(Outgoing(UP, replace(report, unmeasured=True)))
        return reports

    def _book(self, ack: Ack) -> None:
        """It may tell of steps that are yet to be caught up on."""
        self._acks[ack.actuator] = ack

    def _act(self, step: int) -> list[Outgoing]:
        for ack in self._acks.values():
            super()._book(ack)
        return super()._act(step)
