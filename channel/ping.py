"""The output of ping on Linux, BusyBox, macOS and Windows, as a pattern of deliveries.

A request counts as delivered if any reply to it came, however late or often.
"""

import re
from itertools import pairwise

import numpy as np

from lossyloop.channel.laws import Array, Mask

MOST_PACKETS = 10**8

_WRAP = 2**16
_LATEST_REPLY = 4096  # a number further behind than this has wrapped round instead

_FLAGS = re.IGNORECASE | re.ASCII
_HEADER = re.compile(r"^.{0,40}?\bPING(?:ING|6)?[ (].*\bbytes\b.*$", _FLAGS | re.MULTILINE)
_COUNTS_FROM_0 = re.compile(r": \d+ data bytes|PING6\(|: seq=|timeout for|packets received", _FLAGS)
_NUMBERED = re.compile(r"(?:icmp_[sr]eq|: seq)[= ](\d{1,9})(?=\s)( +(?:ttl|hlim|time)=)?", _FLAGS)
_TOTALS = re.compile(r"\b(\d{1,18}) packets transmitted, (\d{1,18}) (?:packets )?received", _FLAGS)
_WINDOWS_OUTCOME = re.compile(
    r"(Reply from \S+ (?:bytes=\d+ )?(?:\(sent \d+\) )?time[=<])"
    r"|timed out|unreachable|General failure|transmit failed|expired in"
    r"|Hardware error|No resources",
    _FLAGS,
)
_WINDOWS_TOTAL = re.compile(r"Sent = (\d{1,18}),", _FLAGS)


class BadTrace(Exception):
    """Its text continues a sentence that starts with the file's name."""


def is_ping_output(text: str) -> bool:
    sign = r"icmp_[sr]eq[= ]\d|: seq=\d|packets transmitted|Reply from |Request timed out|ttl=\d"
    return bool(re.search(sign, text[:100_000], _FLAGS) or _HEADER.search(text[:10_000]))


def round_trips(text: str) -> Array:
    """Of the replies, in seconds."""
    found = re.findall(r"\btime[=<](\d{1,9}(?:\.\d{1,9})?) ?ms", text, _FLAGS)
    return np.array([float(milliseconds) / 1000 for milliseconds in found])


def parse_ping(text: str) -> Mask:
    """Several runs of ping in one log are joined end to end."""
    starts = [0, *(match.start() for match in _HEADER.finditer(text)), len(text)]
    runs, room = [], MOST_PACKETS
    for start, end in pairwise(starts):
        run = text[start:end]
        numbered = _NUMBERED.search(run) or _TOTALS.search(run)
        replies, sent = _numbered_run(run) if numbered else _windows_run(run)
        if (room := room - sent) < 0:
            raise BadTrace(f"covers more than {MOST_PACKETS:,} packets. Use a part of it.")
        runs.append(np.zeros(sent, bool))
        runs[-1][replies] = True
    if room == MOST_PACKETS:
        raise BadTrace(
            "looks like ping output, but has no line about a packet that can be read. "
            "Run ping in English and without -q, or give a column of 0 and 1."
        )
    return np.concatenate(runs)


def _numbered_run(text: str) -> tuple[list[int], int]:
    seen: list[int] = []
    replies, newest = set(), None
    for number, reply in _NUMBERED.findall(text):
        index = int(number)
        if newest is not None and index < _WRAP:
            index = newest + (index - newest + _LATEST_REPLY) % _WRAP - _LATEST_REPLY
        newest = index if newest is None else max(newest, index)
        seen.append(index)
        if reply:
            replies.add(index)
    first = min([0 if _COUNTS_FROM_0.search(text) else 1, *seen])
    totals = _TOTALS.findall(text)
    sent, received = map(int, totals[-1]) if totals else (0, 0)
    if not _HEADER.search(text) and seen and not (totals and received == len(replies)):
        first, sent = min(seen), 0  # its start is missing, which is not a loss
    elif received > len(replies):
        raise BadTrace(
            f"reports {received} replies but shows {len(replies)}. "
            "Record all of ping's output, without -q or -f."
        )
    return [index - first for index in replies], max([sent, *(i - first + 1 for i in seen)])


def _windows_run(text: str) -> tuple[list[int], int]:
    """Windows numbers nothing, but writes one line for each request."""
    matches = filter(None, map(_WINDOWS_OUTCOME.search, text.splitlines()))
    outcomes = [bool(match[1]) for match in matches]
    totals = _WINDOWS_TOTAL.findall(text) if _HEADER.search(text) else []
    sent = max([len(outcomes), *map(int, totals[-1:])])
    return [index for index, replied in enumerate(outcomes) if replied], sent
