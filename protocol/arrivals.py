"""What the receiver of datagrams knows of them: which have come, and how long each took."""

from lossyloop.protocol.messages import LOST, LinkName, Traffic

UNKNOWN = 2**63 - 1  # the least transit, before there has been any

_WINDOW = 256  # a datagram that is overtaken by more than so many may count as lost
_LONGEST_RECORD = 100_000  # datagrams in one message
_DRIFT = 1e-4  # the most that two hosts' clocks are taken to differ in rate


class Transits:
    """One-way delays between two clocks that need not agree. Times are in microseconds.

    An apparent transit is the receiver's clock less the sender's, so it includes their offset.
    Each end tells the other the least that it has seen. The quickest trip is taken to be equally
    quick both ways, and half the difference of the two is then the offset.
    """

    def __init__(self) -> None:
        self._least = self._noted_at = 0.0
        self._has_noted = False
        self.offset: float | None = None  # this clock less the peer's

    @property
    def least(self) -> int:
        return round(self._least) if self._has_noted else UNKNOWN

    def note(self, sent: int, now: int, their_least: int) -> int | None:
        """The delay of a datagram, once the offset is known."""
        apparent = now - sent
        drifted = self._least + _DRIFT * (now - self._noted_at)
        self._least = min(drifted, apparent) if self._has_noted else apparent
        self._noted_at, self._has_noted = now, True
        if their_least != UNKNOWN:
            self.offset = (self._least - their_least) / 2
        return None if self.offset is None else max(round(apparent - self.offset), 0)


class Arrivals:
    """The replay window. What leaves it is final, and goes on the record."""

    def __init__(self, link: LinkName) -> None:
        self._link = link
        self._delays: dict[int, int] = {}  # by number, from the floor on
        self._floor = 0
        self._first_recorded: int | None = None
        self.highest = -1

    def is_new(self, number: int) -> bool:
        return number >= self._floor and number not in self._delays

    def start_record(self, number: int) -> None:
        """Unless it has started."""
        if self._first_recorded is None:
            self._first_recorded = max(number, self.highest + 1)

    def add(self, number: int, delay: int) -> Traffic | None:
        self._delays[number] = delay
        self.highest = max(self.highest, number)
        if number < self._floor + 2 * _WINDOW:
            return None
        return self._raise_floor(number - _WINDOW, None)

    def finish(self, silence: float) -> Traffic | None:
        """The rest of the record, after so many seconds without a datagram."""
        return self._raise_floor(self.highest + 1, silence)

    def _raise_floor(self, floor: int, silence: float | None) -> Traffic | None:
        delays, old_floor = self._delays, self._floor
        self._delays = {number: delay for number, delay in delays.items() if number >= floor}
        self._floor = floor
        if self._first_recorded is None or self._first_recorded >= floor:
            return None
        first = max(old_floor, self._first_recorded, floor - _LONGEST_RECORD)
        fates = [delays.get(number, LOST) for number in range(first, floor)]
        return Traffic(link=self._link, first=first, delays=fates, silence=silence)
