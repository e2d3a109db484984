"""What the receiver of datagrams knows of them: which have come, and how long each took."""

import math
from collections import deque

from lossyloop.protocol.messages import LOST, LinkName, Traffic

UNKNOWN = 2**63 - 1  # the least transit, before there has been any

_WINDOW = 256  # a datagram that is overtaken by more than so many may count as lost
_OVERTAKEN_SECONDS = 0.5  # and so may one that is overtaken for longer than this
_RECORD_INTERVAL = 0.2  # seconds between two parts of the record
_LONGEST_RECORD = 100_000  # datagrams in one message
_DRIFT = 1e-4  # the most that two hosts' clocks are taken to differ in rate


class Transits:
    """One-way delays between two clocks that need not agree. Times are in microseconds.

    An apparent transit is the receiver's clock less the sender's, so it includes their offset.
    Each end tells the other the least that it has seen. The quickest trip is taken to be equally
    quick both ways, as in NTP, so offset = (our least - their least) / 2.
    """

    def __init__(self) -> None:
        self._least, self._noted_at = math.inf, 0
        self.offset: float | None = None  # this clock less the peer's

    @property
    def least(self) -> int:
        return round(self._least) if self._least < math.inf else UNKNOWN

    def note(self, sent: int, now: int, their_least: int) -> int | None:
        """The delay of a datagram, once the offset is known."""
        apparent = now - sent
        drifted = self._least + _DRIFT * (now - self._noted_at)
        self._least, self._noted_at = min(drifted, apparent), now
        if their_least != UNKNOWN:
            self.offset = (self._least - their_least) / 2
        return None if self.offset is None else max(round(apparent - self.offset), 0)


class Arrivals:
    """The replay window, and the record of each datagram's fate."""

    def __init__(self, link: LinkName) -> None:
        self._link = link
        self._delays: dict[int, int] = {}  # by number, from the floor on
        self._floor = 0
        self._unrecorded: int | None = None  # the number that the next part starts at
        self._checkpoints: deque[tuple[float, int]] = deque()  # a time, and the highest by then
        self._next_checkpoint = -math.inf
        self.highest = -1

    def is_new(self, number: int) -> bool:
        return number >= self._floor and number not in self._delays

    def start_record(self, number: int) -> None:
        """Starts the record at this datagram, unless it has started already."""
        if self._unrecorded is None:
            self._unrecorded = max(number, self.highest + 1)

    def add(self, number: int, delay: int) -> Traffic | None:
        """Returns the record of any datagrams that this one pushes out of the window."""
        self._delays[number] = delay
        self.highest = max(self.highest, number)
        if number < self._floor + 2 * _WINDOW:
            return None
        self._floor = number - _WINDOW
        part = self._record_below(self._floor)
        self._delays = {each: fate for each, fate in self._delays.items() if each >= self._floor}
        return part

    def due(self, now: float) -> Traffic | None:
        """The next part of the record, a few times a second, so that a kill loses little."""
        if now < self._next_checkpoint:
            return None
        self._next_checkpoint = now + _RECORD_INTERVAL
        self._checkpoints.append((now, self.highest))
        # On a slow link, a missing datagram may be on its way for longer.
        patience = max(_OVERTAKEN_SECONDS, 2 * max(self._delays.values(), default=0) / 1e6)
        end = self._unrecorded or 0
        while self._checkpoints[0][0] < now - patience:
            end = max(end, self._checkpoints.popleft()[1] + 1)
        while end in self._delays:
            end += 1
        return self._record_below(end)

    def finish(self, silence: float) -> Traffic | None:
        """The rest of the record, after so many seconds without a datagram."""
        return self._record_below(self.highest + 1, silence)

    def _record_below(self, end: int, silence: float | None = None) -> Traffic | None:
        if self._unrecorded is None or (end <= self._unrecorded and silence is None):
            return None
        first = max(self._unrecorded, end - _LONGEST_RECORD)
        self._unrecorded = max(first, end)
        fates = [self._delays.get(number, LOST) for number in range(first, end)]
        return Traffic(link=self._link, first=first, delays=fates, silence=silence)
