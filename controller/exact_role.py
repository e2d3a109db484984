"""The controller under exact timing, in real time."""

import math
from collections.abc import Callable

from msgspec.structs import replace

from lossyloop.controller.chain import Chain
from lossyloop.controller.role import Controller
from lossyloop.controller.wiring import Wiring
from lossyloop.protocol.messages import ACK_WINDOW, Ack, Measurement, Message, Report
from lossyloop.protocol.role import UP, Outgoing, require_length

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
        packet, report = super()._act(step)
        return [packet._replace(delay=self._compute_seconds), report]


class TriggeredController(ComputingController):
    """It acts on the newest measurement, once all that is waiting has been read."""

    _newest: Measurement | None = None
    _ack: Ack | None = None

    @property
    def due(self) -> float:
        return -math.inf if self._newest else math.inf

    def handle(self, side: int, message: Message) -> list[Outgoing]:
        if side != UP or type(message) is not Measurement:
            return super().handle(side, message)
        for y in message.y:
            require_length(y, self._outputs or 0)
        if message.step >= (self._newest.step + 1 if self._newest else self._next_step):
            self._newest = message
        return []

    def wake(self) -> list[Outgoing]:
        assert self._newest and self._outputs
        measurement, self._newest = self._newest, None
        reports = self._catch_up(measurement.step)
        self._measure(measurement, self._outputs)
        self._begin(measurement.step)
        self._waiting = None
        packet, report = self._act(measurement.step)
        return [packet, *reports, report]

    def _catch_up(self, step: int) -> list[Outgoing]:
        """A law's own state moves in the steps whose measurements did not come, too."""
        reports, end = [], self._stopwatch() + _LONGEST_CATCH_UP * self._dt
        for missed in range(max(self._next_step, step - ACK_WINDOW), step):
            if self._stopwatch() > end:
                break
            _, (_, report, _) = self._act(missed)
            assert type(report) is Report
            reports.append(Outgoing(UP, replace(report, unmeasured=True)))
        return reports

    def _book(self, ack: Ack) -> None:
        """It may tell of steps that are yet to be caught up on."""
        self._ack = ack

    def _act(self, step: int) -> list[Outgoing]:
        if self._ack:
            super()._book(self._ack)
        return super()._act(step)
