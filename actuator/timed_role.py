"""The actuator under exact timing, in lock step. Each command says when in its step it came."""

import numpy as np

from lossyloop.actuator.buffer import NO_PLAN, ActuatorRules
from lossyloop.actuator.role import Actuator, packets_of
from lossyloop.actuator.timed import MID_STEP, Arrival, TimedBuffer
from lossyloop.protocol.messages import ACK_WINDOW, Ack, Command, Input
from lossyloop.protocol.role import DOWN, UP, Outgoing

_ARRIVED = np.array([True])


class TimedActuator(Actuator):
    """It gathers the commands of a step, and plays them when the step's own slot closes."""

    def __init__(self, rules: ActuatorRules) -> None:
        super().__init__(rules)
        self._timed = TimedBuffer(self._buffer)
        self._timed_state = self._timed.start(1)
        self._stored = self._timed_state.buffer
        self._arrivals: list[Arrival] = []

    def _take(self, command: Command) -> bool:
        arrival = command.arrival or 0.0
        lag = self._step - command.step + (arrival >= MID_STEP)
        if command.step <= self._origin or lag > self._rules.usable_lag:
            return False
        self._arrivals.append(Arrival(packets_of(command), _ARRIVED, np.array([arrival])))
        self._note(command)
        return True

    def _settle(self, step: int, *, delivered: bool) -> list[Outgoing]:
        arrivals, self._arrivals = self._arrivals, []
        pieces, counted = self._timed.play(self._timed_state, step, arrivals)
        origin = counted.item()
        self._history = (self._history << 1 | (origin == step)) % 2**ACK_WINDOW
        self._ages.appendleft(NO_PLAN if origin == NO_PLAN else step - origin)
        self._step = step + 1
        source = self._source(step)
        # Of two inputs for the same moment, the later holds.
        (_, first), *changes = {time.item(): u[0].tolist() for time, u in pieces}.items()
        applied = Input(
            step=step,
            u=first,
            changes=changes or None,
            arrival=arrivals[-1].times.item() if arrivals else None,
            source=source,
            delivered=delivered,
            age=step - self._origin if source in ("packet", "buffer") else None,
        )
        ack = Ack(step=step, history=self._history, ages=list(self._ages))
        return [Outgoing(UP, ack), Outgoing(DOWN, applied)]
