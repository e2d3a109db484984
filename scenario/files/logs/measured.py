"""What a log of a link can say: the fate of each packet, or only how many arrived."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from lossyloop.channel.laws import Array, Mask
from lossyloop.scenario.files.text import BadFile

MOST_PACKETS = 10**8
NAME_IT = "in channel.column, or with --column"
UNSEEN_END = "The log has no totals, so requests lost after its last line are not counted."


class Trace(NamedTuple):
    pattern: Mask
    reading: str = "1 as delivered"  # how the file was understood
    round_trips: Array = np.empty(0)  # seconds, one for each reply that has one, in sending order
    notes: tuple[str, ...] = ()


class Counts(NamedTuple):
    sent: int
    delivered: int
    reading: str


class Run(NamedTuple):
    sent: int
    replies: dict[int, float]  # from 0 for the first request, to its round trip in seconds or NaN


def join_runs(runs: Collection[Run], reading: str, notes: Collection[str] = ()) -> Trace:
    """End to end."""
    if sum(run.sent for run in runs) > MOST_PACKETS:
        raise BadFile(f"covers more than {MOST_PACKETS:,} packets. Use a part of it.")
    patterns = []
    for run in runs:
        pattern = np.zeros(run.sent, bool)
        pattern[list(run.replies)] = True
        patterns.append(pattern)
    times = np.array([run.replies[index] for run in runs for index in sorted(run.replies)])
    return Trace(np.concatenate(patterns), reading, times[~np.isnan(times)], tuple(notes))


def seconds(milliseconds: str) -> float:
    return float(milliseconds.replace(",", ".")) / 1000
