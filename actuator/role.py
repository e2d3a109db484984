"""The actuator: settles each step once, on the first packet, empty slot or deadline for it."""

from collections import deque
from functools import cache

import numpy as np

from lossyloop.actuator.buffer import (
    IDLE,
    NO_OFFSETS,
    NO_PLAN,
    ActuatorRules,
    Buffer,
    Packets,
    Steps,
)
from lossyloop.protocol.codec import Rejected, Repeated
from lossyloop.protocol.messages import (
    ACK_WINDOW,
    Ack,
    Command,
    Deadline,
    Empty,
    Input,
    Message,
    Source,
)
from lossyloop.protocol.role import DOWN, UP, Outgoing, require_command, require_step

_ARRIVED = np.array([True])


class Actuator:
    awaited = UP

    def __init__(self, rules: ActuatorRules, *, realtime: bool = False) -> None:
        self._realtime = realtime
        self._early: Command | None = None  # it came before the last step's deadline
        self.late = 0  # commands that came too late to be used
        self._rules, self._buffer = rules, Buffer(rules)
        self._stored = self._buffer.start(1)
        self._step = 0
        self._history = 0
        self._origin = NO_PLAN
        self._ages: deque[int] = deque(maxlen=ACK_WINDOW)  # the newest step first
        self._took_plan = self._took_late_plan = -ACK_WINDOW  # the last step in which it did
        self._rests = rules.rest is not None and bool(rules.rest.any())

    def handle(self, side: int, message: Message) -> list[Outgoing]:
        if side == UP and type(message) is Command:
            require_command(message, len(self._rules.upper))
            if message.step < self._step:
                self._take_late(message)
                return []
            if self._realtime and message.step == self._step + 1:
                self._early = message
                return []
            require_step(message.step, self._step)
            self._take(message)
            return self._settle(message.step, delivered=True)
        if side == UP and type(message) is Empty:
            if self._realtime and message.step != self._step:
                return []  # the deadline does its work
            require_step(message.step, self._step)
            return self._settle(message.step, delivered=message.open)
        if side == DOWN and type(message) is Deadline:
            # The plant owns the clock, so it alone may move the actuator on by several steps.
            if message.step < self._step:
                return []  # it crossed the input on the wire
            return self._settle(message.step, delivered=self._took_late_plan == self._step)
        raise Rejected(f"an actuator takes no {message.type} from that side")

    def _take_late(self, command: Command) -> None:
        age = self._step - 1 - command.step
        if command.step == self._origin or (age < ACK_WINDOW and self._history >> age & 1):
            raise Repeated("a repeated command")
        if self._take(command):
            self._took_late_plan = self._step
        else:
            self.late += 1

    def _take(self, command: Command) -> bool:
        taken = self._buffer.receive(self._stored, self._step, packets_of(command), _ARRIVED).item()
        if taken:
            self._note(command)
        return bool(taken)

    def _note(self, taken: Command) -> None:
        self._origin, self._took_plan = taken.step, self._step
        self._rests = self._rests if taken.rest is None else any(taken.rest)

    def _settle(self, step: int, *, delivered: bool) -> list[Outgoing]:
        (u,) = self._buffer.apply(self._stored, step).tolist()
        source = self._source(step)
        passed = min(step + 1 - self._step, ACK_WINDOW)
        self._history = (self._history << passed | (self._origin == step)) % 2**ACK_WINDOW
        for each in range(step + 1 - passed, step + 1):
            self._ages.appendleft(each - self._origin if each == self._took_plan else NO_PLAN)
        self._step = step + 1
        # Without a late plan, the history tells all there is to know.
        ages = list(self._ages) if step - self._took_late_plan < ACK_WINDOW else None
        is_played = source in ("packet", "buffer")
        age = step - self._origin if is_played and self._rules.usable_lag else None
        replies = [
            Outgoing(UP, Ack(step=step, history=self._history, ages=ages)),
            Outgoing(DOWN, Input(step=step, u=u, source=source, delivered=delivered, age=age)),
        ]
        early, self._early = self._early, None
        return replies + self.handle(UP, early) if early else replies

    def _source(self, step: int) -> Source:
        if self._origin == step:
            return "packet"
        if step < self._stored.latest_end and self._buffer.place(self._stored, step).item() != IDLE:
            return "packet" if self._took_late_plan == step else "buffer"
        if self._rules.holds and self._origin != NO_PLAN:
            return "hold"
        return "rest" if self._rests else "zero"


def packets_of(command: Command) -> Packets:
    """On one path."""
    return Packets(
        step=command.step,
        values=np.array([[command.u, *(command.offsets or ())]]),
        offset_counts=_count(NO_OFFSETS if command.offsets is None else len(command.offsets)),
        rest=None if command.rest is None else np.array([command.rest]),
        on_arrival=bool(command.on_arrival),
    )


@cache
def _count(offsets: int) -> Steps:
    return np.array([offsets])
