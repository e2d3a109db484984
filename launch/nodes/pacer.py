"""Keeps a controller's steps on the plant's clock, though measurements come late or never.

In a simulation the controller acts as each step starts, on whatever has reached it. Over
datagrams the plant's tick shares the fate of its measurement, so the controller's node makes its
own.
"""

import math
import statistics
from collections import deque

from lossyloop.protocol.messages import ACK_WINDOW, Measurement, Message, Tick
from lossyloop.protocol.role import UP

Inbox = list[tuple[int, Message]]

_REMEMBERED_TICKS = 100
_MARGIN = 0.25  # of a step, for which a measurement is awaited beyond its usual delay
_COAST_SECONDS = 5.0  # without a tick, after which the plant may be gone


def is_awaited(usual_delay: float, dt: float) -> bool:
    """To wait for a measurement that takes half a step or more would only delay the command."""
    return usual_delay < dt / 2


class Pacer:
    def __init__(self, dt: float, steps: int) -> None:
        self._dt, self._steps = dt, steps
        self._starts: deque[float] = deque(maxlen=_REMEMBERED_TICKS)  # of the run, by each tick
        self._delays: deque[float] = deque(maxlen=_REMEMBERED_TICKS)
        self._first_due = math.inf  # when the wait for the tick of step 0 ends
        self._next = 0
        self._last = -1  # the last step that may start without a tick

    @property
    def due(self) -> float:
        """When the next step must start, with or without the plant's tick."""
        return self._first_due + self._next * self._dt if self._next <= self._last else math.inf

    def pace(self, inbox: Inbox, now: float, sent_at: float) -> Inbox:
        """The inbox without the plant's ticks, and ending in one of ours if a step should start.

        `sent_at` is when the newest datagram left the plant.
        """
        step = max((_tick_in(message) for side, message in inbox if side == UP), default=-1)
        if step >= self._steps:
            step = -1
        if step >= 0:
            self._hear(step, now, sent_at)
        if now >= self.due:
            overdue = max(math.floor((now - self._first_due) / self._dt), self._next)
            step = max(step, min(overdue, self._last))
        others = [(side, message) for side, message in inbox if type(message) is not Tick]
        if step < self._next:
            return others
        self._next = step + 1
        return [*others, (UP, Tick(step=step))]

    def _hear(self, step: int, now: float, sent_at: float) -> None:
        self._starts.append(sent_at - step * self._dt)
        start = min(self._starts)
        self._delays.append(now - step * self._dt - start)
        usual = statistics.median(self._delays)
        wait = usual + _MARGIN * self._dt if is_awaited(usual, self._dt) else 0.0
        self._first_due = start + wait
        coast = max(math.ceil(_COAST_SECONDS / self._dt), ACK_WINDOW)
        self._last = min(step + coast, self._steps - 1)


def _tick_in(message: Message) -> int:
    """The step that it says has begun, or -1."""
    if type(message) is Tick:
        return message.step
    if type(message) is Measurement and message.tick is not None:
        return message.tick
    return -1
