"""When a log's packets were sent, and how long they took one way."""

import re
from itertools import pairwise

import numpy as np

from lossyloop.readers.logs.measured import Array, Trace, seconds

_CHARACTERS_JUDGED = 10**7
# A reply in the output of ping -D or fping -D.
_STAMPED_REPLY = re.compile(
    r"^\[(?P<stamp>\d{1,12}\.\d{1,9})\].{0,300}?(?:icmp_seq=| : \[)(?P<number>\d{1,9})"
    r".{0,60}?[= ](?P<time>\d{1,9}(?:[.,]\d{1,9})?) ?ms",
    re.ASCII | re.MULTILINE,
)


def stamped_period(text: str) -> float | None:
    """The usual seconds between requests, if the replies have time stamps."""
    sent = [
        (int(reply["number"]), float(reply["stamp"]) - seconds(reply["time"]))
        for reply in _STAMPED_REPLY.finditer(text, 0, _CHARACTERS_JUDGED)
    ]
    # Of several hosts, or of duplicates, the first reply to each request is kept.
    firsts = sent[:1] + [later for earlier, later in pairwise(sent) if later[0] != earlier[0]]
    gaps = [
        (later_time - time) / (later_number - number)
        for (number, time), (later_number, later_time) in pairwise(firsts)
    ]
    return usual_gap(np.array(gaps))


def usual_gap(gaps: Array) -> float | None:
    """The median gap, to three digits, since clock jitter spoils the others."""
    median = float(np.median(gaps)) if len(gaps) else 0.0
    return float(f"{median:.3g}") if 0 < median < np.inf else None


def one_way_delays(trace: Trace) -> Array:
    """Seconds for each packet of a trace that has times, and NaN for a lost one.

    A packet that arrived without a time takes that of the last one that has one.
    """
    timed = np.flatnonzero(~np.isnan(trace.times))
    latest = np.searchsorted(timed, np.arange(len(trace.times)), side="right") - 1
    times = trace.times[timed[np.maximum(latest, 0)]]
    delays = times if trace.one_way else times / 2
    return np.where(trace.pattern, np.round(delays, 12), np.nan)
