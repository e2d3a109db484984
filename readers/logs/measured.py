"""What a log of a link can say: the fate of each packet, or only how many arrived."""

from collections.abc import Collection
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from lossyloop.readers.text import BadFile

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

MOST_PACKETS = 10**8
HEAD = 100_000  # characters at the start of a log, by which its format is recognised
NAME_IT = "in channel.column, or with --column"
GIVE_UNIT = "in channel.delays_unit, or with --unit"
UNSEEN_END = "The log has no totals, so requests lost after its last line are not counted."


class Trace(NamedTuple):
    pattern: Mask
    reading: str = "1 as delivered"  # how the file was understood
    times: Array = np.empty(0)  # seconds for each packet, NaN where it has none; or empty
    notes: tuple[str, ...] = ()
    one_way: bool = False  # whether the times are one way, and not round trips
    says_its_way: bool = True  # False if the log leaves that open
    period: float | None = None  # the seconds between packets, where the log tells
    why_untimed: str = ""  # for a log with delays that cannot be used, as a BadFile's text

    @property
    def known_times(self) -> Array:
        return self.times[~np.isnan(self.times)]

    @property
    def round_trips(self) -> Array:
        return 2 * self.known_times if self.one_way else self.known_times

    def told(self, *, one_way: bool | None, period: float | None) -> Self:
        """This trace with the user's values, where given, in place of the log's."""
        trace = self._replace(period=period or self.period)
        return trace if one_way is None else trace._replace(one_way=one_way, says_its_way=True)


class Counts(NamedTuple):
    sent: int
    delivered: int
    reading: str
    notes: tuple[str, ...] = ()
    bins: Trace | None = None  # a histogram of the delays, with each bin as one packet
    weights: Array = np.empty(0)  # the packets in each bin

    def told(self, *, one_way: bool | None, period: float | None) -> Self:
        return self._replace(bins=self.bins and self.bins.told(one_way=one_way, period=None))


class Run(NamedTuple):
    sent: int
    replies: dict[int, float]  # from 0 for the first request, to its time in seconds or NaN


def join_runs(runs: Collection[Run], reading: str, notes: Collection[str] = ()) -> Trace:
    """One trace of the runs, placed end to end."""
    require_few_enough(sum(run.sent for run in runs))
    patterns = []
    times = []
    for run in runs:
        pattern = np.zeros(run.sent, bool)
        pattern[list(run.replies)] = True
        patterns.append(pattern)
        run_times = np.full(run.sent, np.nan)
        run_times[list(run.replies)] = list(run.replies.values())
        times.append(run_times)
    return Trace(np.concatenate(patterns), reading, np.concatenate(times), tuple(notes))


def require_few_enough(packets: float) -> None:
    if packets > MOST_PACKETS:
        raise BadFile(f"covers more than {MOST_PACKETS:,} packets. Use a part of it.")


def seconds(milliseconds: str) -> float:
    return float(milliseconds.replace(",", ".")) / 1000
