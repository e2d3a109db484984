"""The channel proxy: commands go down and ACKs go up, as each step's slot allows.

In lock step, time is simulated. Each slot ends with one message for its own step in each
direction, an empty one if need be, and a delayed message travels just ahead of the slot in which
it would arrive. In real time a message is really held back.
"""

from collections import defaultdict, deque
from collections.abc import Iterator

from lossyloop.channel.link import Slot
from lossyloop.protocol.codec import Rejected
from lossyloop.protocol.messages import Ack, Command, Empty, Message
from lossyloop.protocol.role import DOWN, UP, Outgoing, require_length, require_step

_REMEMBERED_SLOTS = 256


class Channel:
    def __init__(
        self, slots: Iterator[Slot], inputs: int, steps: int, realtime_dt: float | None = None
    ) -> None:
        self._slots, self._inputs, self._steps, self._dt = slots, inputs, steps, realtime_dt
        self._recent: deque[Slot] = deque(maxlen=_REMEMBERED_SLOTS)
        self._drawn = 0
        self._next_command = self._next_ack = 0
        self._delayed: defaultdict[tuple[int, int], list[Outgoing]] = defaultdict(list)

    @property
    def awaited(self) -> int:
        return DOWN if self._next_ack < self._next_command else UP

    def handle(self, side: int, message: Message) -> list[Outgoing]:
        if side == UP and (type(message) is Command or type(message) is Empty):
            return self._forward(message)
        if side == DOWN and type(message) is Ack:
            return self._acknowledge(message)
        raise Rejected(f"a channel takes no {message.type} from that side")

    def _forward(self, message: Command | Empty) -> list[Outgoing]:
        step = message.step
        require_step(step, self._next_command, or_later=self._dt is not None)
        copies: list[Message] = []
        if type(message) is Command:
            for vector in (message.u, *(message.offsets or ())):
                require_length(vector, self._inputs)
        slot = self._slot(step)
        self._next_command = step + 1
        if slot.carried and type(message) is Command:
            copies = [message] * (1 + slot.duplicated)
        punctual = slot.transit < 1
        if self._dt is not None:
            copies = copies or [Empty(step=step, open=slot.carried)] * punctual
            return [Outgoing(DOWN, copy, slot.transit * self._dt) for copy in copies]
        return self._in_turn(DOWN, step, copies, slot.transit, open=slot.carried and punctual)

    def _acknowledge(self, ack: Ack) -> list[Outgoing]:
        require_step(ack.step, self._next_ack, or_later=self._dt is not None)
        slot = self._slot(ack.step)
        self._next_ack = ack.step + 1
        copies: list[Message] = [ack] * slot.ack_carried
        if self._dt is not None:
            return [Outgoing(UP, copy, slot.ack_transit * self._dt) for copy in copies]
        # The actuator answers when the slot reaches it, or else at the deadline.
        round_trip = min(slot.transit, 1) + slot.ack_transit
        return self._in_turn(UP, ack.step, copies, round_trip, open=False)

    def _in_turn(
        self, side: int, step: int, copies: list[Message], transit: float, *, open: bool
    ) -> list[Outgoing]:
        sending = [Outgoing(side, copy) for copy in copies]
        if sending and transit >= 1:
            if step + transit < self._steps:
                self._delayed[side, step + int(transit)] += sending
            sending = []
        arrived = self._delayed.pop((side, step), [])
        return arrived + (sending or [Outgoing(side, Empty(step=step, open=open))])

    def _slot(self, step: int) -> Slot:
        """Slots are drawn for every step, so a restarted channel meets the same losses."""
        if not self._drawn - _REMEMBERED_SLOTS <= step < self._steps:
            raise Rejected(f"step {step} is out of date or outside the run")
        while self._drawn <= step:
            self._recent.append(next(self._slots))
            self._drawn += 1
        return self._recent[step - self._drawn]
