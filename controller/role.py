"""The controller: states and ACKs in, commands and reports out."""

from collections import deque
from collections.abc import Callable

import numpy as np

from lossyloop.controller.kinds.control import NO_OFFSETS, Control
from lossyloop.protocol.codec import Rejected, command_size
from lossyloop.protocol.messages import ACK_WINDOW, Ack, Command, Empty, Message, Report, State
from lossyloop.protocol.role import DOWN, UP, Outgoing, require_length, require_step

_FATES = (np.array([False]), np.array([True]))


class Controller:
    """In lock step it acts on a state once the last step's slot has closed; in real time, at once.

    `stopwatch` times solves for the record and has no say in any decision.
    """

    def __init__(
        self,
        control: Control,
        states: int,
        stopwatch: Callable[[], float],
        *,
        realtime: bool = False,
        withhold: bool = True,
    ) -> None:
        self._control, self._states, self._stopwatch = control, states, stopwatch
        self._realtime, self._withhold = realtime, withhold
        self._next_state = self._next_ack = 0
        self._slot_open = False
        self._waiting: State | None = None
        self._unacknowledged: deque[tuple[int, bool]] = deque()  # each step, and if it was sent

    @property
    def awaited(self) -> int:
        return UP if self._waiting is None else DOWN

    def handle(self, side: int, message: Message) -> list[Outgoing]:
        if side == UP and type(message) is State and self._waiting is None:
            require_step(message.step, self._next_state, or_later=self._realtime)
            require_length(message.x, self._states)
            self._waiting = message
        elif side == DOWN and type(message) is Ack:
            require_step(message.step, self._next_ack, or_later=True)
            if message.step >= self._next_state and not self._realtime:
                raise Rejected("an ACK for a step to come")
            self._next_ack = message.step + 1
            self._learn(message.step, message.history)
            self._slot_open &= message.step < self._next_state - 1
        elif side == DOWN and type(message) is Empty and self._slot_open:
            require_step(message.step, self._next_state - 1)
            self._slot_open = False
        else:
            raise Rejected(f"a controller takes no {message.type} from that side now")
        if self._waiting is None or self._slot_open:
            return []
        state, self._waiting = self._waiting, None
        return self._act(state)

    def _learn(self, through: int, history: int) -> None:
        """Settle the steps up to `through`, and the silent ones that follow them."""
        while self._unacknowledged:
            step, sent = self._unacknowledged[0]
            if sent and step > through:
                return
            self._unacknowledged.popleft()
            age = through - step
            self._control.acknowledge(
                step, _FATES[sent and age < ACK_WINDOW and history >> age & 1]
            )

    def _act(self, state: State) -> list[Outgoing]:
        step = state.step
        self._learn(step - 1 - ACK_WINDOW, 0)  # no ACK can speak of those any more
        started = self._stopwatch()
        decision = self._control.decide(step, np.array([state.x]))
        elapsed = self._stopwatch() - started
        u, count = decision.command[0].tolist(), int(decision.offset_counts[0])
        sent = bool(decision.matters[0]) or not self._withhold
        self._unacknowledged.append((step, sent))
        self._next_state, self._slot_open = step + 1, not self._realtime
        offsets = None if count == NO_OFFSETS else decision.offsets[0, :count].tolist()
        report = Report(
            step=step,
            u=u,
            bytes=command_size(step, len(u), count) if sent else 0,
            solve_seconds=None if decision.fell_back is None else elapsed,
            fell_back=decision.fell_back is not None and bool(decision.fell_back[0]),
        )
        packet = Command(step=step, u=u, offsets=offsets) if sent else Empty(step=step)
        return [Outgoing(DOWN, packet), Outgoing(UP, report)]
