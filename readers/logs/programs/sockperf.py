"""The file of sockperf --full-log. It lists only the replies, numbered without gaps."""

import re

import numpy as np

from lossyloop.readers.logs.columns import columns_of
from lossyloop.readers.logs.measured import Array, Counts, Trace, require_few_enough
from lossyloop.readers.logs.timing import usual_gap
from lossyloop.readers.tables import parse_table
from lossyloop.readers.text import BadFile

_HEADER = re.compile(r"^\W*packet\W+txTime\(sec\)\W+rxTime\(sec\)", re.MULTILINE | re.IGNORECASE)
_DROPPED = re.compile(r"# dropped messages = (\d{1,18})", re.ASCII)
_READING = "any reply to sockperf as delivered"


def recognises(head: str) -> bool:
    return bool(_HEADER.search(head) or _DROPPED.search(head) or "sockperf: [" in head)


def parse(text: str, _: str | None) -> Trace | Counts:
    """The round trips come from the stamps, since its "latency" is already halved."""
    header, dropped = _HEADER.search(text), _DROPPED.findall(text)
    if not header or len(dropped) != 1:
        raise BadFile(
            "is sockperf output, but not one server's replies under its count of dropped "
            "messages. Record sockperf under-load --reply-every 1 --full-log FILE, and give FILE."
        )
    above = "\n" * text.count("\n", 0, header.start())  # so that lines keep their numbers
    rows = re.split(r'\n"?---', text[header.start() :], maxsplit=1)[0]
    stamps = columns_of(parse_table(above + rows))[1:3]
    if len(stamps) < 2:
        raise BadFile("is sockperf output with no times. Record it again.")
    for column in stamps:
        column.require(np.isfinite(column.values), "Give the file as sockperf wrote it.")
    sent_at, received_at = (column.values for column in stamps)
    stamps[1].require(received_at >= sent_at, "Give the file as sockperf wrote it.")
    replies = Trace(np.ones(len(sent_at), bool), _READING, np.round(received_at - sent_at, 9))
    return _with_losses(replies, np.diff(sent_at), int(dropped[0]))


def _with_losses(replies: Trace, gaps: Array, lost: int) -> Trace | Counts:
    """Each loss leaves a gap of a period in the times of sending, if they are regular."""
    delivered = len(replies.pattern)
    sent = delivered + lost
    require_few_enough(sent)
    period = usual_gap(gaps[gaps < 1.5 * gaps.sum() / max(sent - 1, 1)])
    if not lost:
        return replies._replace(period=period)
    steps = np.maximum(np.round(gaps / period), 1) if period else np.array([np.inf])
    if steps.sum() >= sent:
        return Counts(sent, delivered, _READING, bins=replies, weights=np.ones(delivered))
    times = np.full(sent, np.nan)
    times[np.cumsum([0, *steps]).astype(int)] = replies.times
    notes = []
    if unplaced := sent - 1 - int(steps.sum()):
        notes.append(f"Losses that left no gap in the times are put at the end: {unplaced:,}.")
    return Trace(~np.isnan(times), _READING, times, tuple(notes), period=period)
