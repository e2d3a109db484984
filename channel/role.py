"""The channel proxy: commands go down and ACKs go up, as each step's slot allows.

In lock step, time is simulated. Each slot ends with one message for its own step in each
direction, an empty one if need be, and a delayed message travels just ahead of the slot in which
it would arrive. In real time a message is really held back.
"""

from collections import deque
from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from lossyloop.channel.exact import ExactLink
from lossyloop.channel.in_flight import InFlight
from lossyloop.channel.laws import Mask
from lossyloop.channel.link import LinkModel, Slot, Steps
from lossyloop.protocol.codec import Rejected
from lossyloop.protocol.messages import Ack, Command, Empty, Message
from lossyloop.protocol.role import (
    DOWN,
    UP,
    Outgoing,
    actuator_at,
    require_command,
    require_link,
    require_step,
    side_of,
)

_REMEMBERED_SLOTS = 256
_PAST_THE_TICK = 0.25  # of a step, so that a command held for a tick does not race the deadline


class Channel:
    """Carries every actuator's link. Only the controller deals in their numbers."""

    def __init__(self, links: Sequence["LinkProxy"], slots: int | None = None) -> None:
        """`slots` is the most commands that a shared medium carries in a step."""
        self._links, self._slots = links, slots
        self._busy_step = self._busy_slots = 0

    @property
    def awaited(self) -> int:
        """All of a step's commands come first, so that the actuators work side by side."""
        links = self._links
        if links[0].next_command == links[-1].next_command:
            for number, link in enumerate(links):
                if link.next_ack < link.next_command:
                    return side_of(DOWN, number)
        return UP

    def handle(self, side: int, message: Message) -> list[Outgoing]:
        if side == UP and (type(message) is Command or type(message) is Empty):
            require_link(message.actuator, self._links)
            link = self._links[message.actuator]
            if self._slots is None or type(message) is Empty:
                return link.forward(message)
            return self._take_slot(link, message)
        if side != UP and type(message) is Ack:
            return self._links[actuator_at(side)].acknowledge(message)
        raise Rejected(f"a channel takes no {message.type} from that side")

    def _take_slot(self, link: "LinkProxy", message: Command | Empty) -> list[Outgoing]:
        busy = self._busy_slots if message.step == self._busy_step else 0
        if busy == self._slots:  # a controller of the user's own may overfill the medium
            return link.forward(Empty(step=message.step))
        replies = link.forward(message)
        self._busy_step, self._busy_slots = message.step, busy + 1
        return replies


class LinkProxy:
    """One actuator's link."""

    def __init__(
        self,
        link: LinkModel,
        slots: Iterator[Slot],
        inputs: int,
        steps: int,
        realtime_dt: float | None = None,
        *,
        late_plans: bool = False,
        number: int = 0,
    ) -> None:
        """`slots` are those of one path. With `late_plans`, the real network may delay them."""
        self._late_plans = late_plans or link.longest_lag > 0 or isinstance(link, ExactLink)
        self._link, self._slots = link, slots
        self._number, self._down = number, side_of(DOWN, number)
        self._inputs, self._steps, self._dt = inputs, steps, realtime_dt
        self._recent: deque[Slot] = deque(maxlen=_REMEMBERED_SLOTS)
        self._drawn = 0
        self.next_command = self.next_ack = 0
        self._delayed = {side: InFlight[list[Message]](steps) for side in (UP, self._down)}

    def forward(self, message: Command | Empty) -> list[Outgoing]:
        step = message.step
        require_step(step, self.next_command, or_later=self._dt is not None)
        if type(message) is Command:
            require_command(message, self._inputs)
        slot = self._slot(step)
        self.next_command = step + 1
        if message.actuator:
            message = replace(message, actuator=0)
        carried, lag = slot.carried.item(), slot.lag.item()
        copies: list[Message] = []
        if carried and type(message) is Command:
            if self._dt is None and isinstance(self._link, ExactLink):
                message = replace(message, arrival=slot.transit.item() - lag)
            copies = [message, message] if slot.duplicated.item() else [message]
        if self._dt is None:
            is_open = carried and lag <= self._link.usable_lag
            return self._in_turn(self._down, step, copies, slot.carried, slot.lag, is_open=is_open)
        # Where plans come late, an empty slot must not settle a step before one of them does.
        if not copies and not lag and not self._late_plans:
            copies = [Empty(step=step, open=carried)]
        transit = lag + _PAST_THE_TICK if self._link.on_ticks and lag else slot.transit.item()
        return [Outgoing(self._down, copy, transit * self._dt) for copy in copies]

    def acknowledge(self, ack: Ack) -> list[Outgoing]:
        if self._dt is not None and ack.step < self.next_ack:
            return []  # it was overtaken by one that tells more
        require_step(ack.step, self.next_ack, or_later=self._dt is not None)
        slot = self._slot(ack.step)
        self.next_ack = ack.step + 1
        if ack.actuator != self._number:
            ack = replace(ack, actuator=self._number)
        copies: list[Message] = [ack] if slot.ack_carried.item() else []
        if self._dt is not None:
            return [Outgoing(UP, copy, self._ack_transit(slot) * self._dt) for copy in copies]
        return self._in_turn(UP, ack.step, copies, slot.ack_carried, slot.ack_lag, is_open=False)

    def _ack_transit(self, slot: Slot) -> float:
        """In real time. Under rounded timing, the wait for a deadline has used up a step of it."""
        transit: float = slot.ack_transit.item()
        waited = self._link.longest_lag and (slot.lag.item() or not slot.carried.item())
        return max(transit - 1, 0) if waited and not isinstance(self._link, ExactLink) else transit

    def _in_turn(
        self, side: int, step: int, own: list[Message], carried: Mask, lag: Steps, *, is_open: bool
    ) -> list[Outgoing]:
        delayed = self._delayed[side]
        if own and lag.item():
            delayed.post(step, own, carried, lag)
            own = []
        actuator = self._number if side == UP else 0
        messages = own or [Empty(step=step, open=is_open, actuator=actuator)]
        if len(messages) == 1 and not delayed.due:  # the usual case, and a quicker one
            return [Outgoing(side, messages[0])]
        arrived = [message for copies, _ in delayed.arrivals(step) for message in copies]
        return [Outgoing(side, message) for message in arrived + messages]

    def _slot(self, step: int) -> Slot:
        """Slots are drawn for every step, so a restarted channel meets the same losses."""
        if not self._drawn - _REMEMBERED_SLOTS <= step < self._steps:
            raise Rejected(f"step {step} is out of date or outside the run")
        while self._drawn <= step:
            self._recent.append(next(self._slots))
            self._drawn += 1
        return self._recent[step - self._drawn]
