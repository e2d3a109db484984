"""The actuator: settles each step once, on the first packet, empty slot or deadline for it."""

from collections.abc import Sequence

from lossyloop.actuator.buffer import OffsetBuffer
from lossyloop.protocol.codec import Rejected
from lossyloop.protocol.messages import ACK_WINDOW, Ack, Command, Deadline, Empty, Input, Message
from lossyloop.protocol.role import DOWN, UP, Outgoing, require_length, require_step


class Actuator:
    awaited = UP

    def __init__(self, u_max: Sequence[float]) -> None:
        self.late = 0
        self._buffer, self._inputs = OffsetBuffer(u_max), len(u_max)
        self._step = 0
        self._history = 0

    def handle(self, side: int, message: Message) -> list[Outgoing]:
        if side == UP and type(message) is Command:
            for vector in (message.u, *(message.offsets or ())):
                require_length(vector, self._inputs)
            age = self._step - 1 - message.step
            if age >= 0 and not (age < ACK_WINDOW and self._history >> age & 1):
                self.late += 1
                return []
            require_step(message.step, self._step)
            return self._settle(message.step, message, delivered=True)
        if side == UP and type(message) is Empty:
            require_step(message.step, self._step)
            return self._settle(message.step, None, delivered=message.open)
        if side == DOWN and type(message) is Deadline:
            # The plant owns the clock, so it alone may move the actuator on by several steps.
            if message.step < self._step:
                return []  # it crossed the input on the wire
            return self._settle(message.step, None, delivered=False)
        raise Rejected(f"an actuator takes no {message.type} from that side")

    def _settle(self, step: int, packet: Command | None, *, delivered: bool) -> list[Outgoing]:
        u, source = self._buffer.apply(step, packet)
        passed = min(step + 1 - self._step, ACK_WINDOW)
        self._history = (self._history << passed | (packet is not None)) % 2**ACK_WINDOW
        self._step = step + 1
        return [
            Outgoing(UP, Ack(step=step, history=self._history)),
            Outgoing(DOWN, Input(step=step, u=u, source=source, delivered=delivered)),
        ]
