"""The output of ping where it numbers its requests: Linux, BusyBox, macOS and the BSDs.

Words are translated, so lines are known by their structure. A request counts as delivered if any
reply to it came, however late or often.
"""

import math
import re
import sys
from dataclasses import dataclass, field

from lossyloop.readers.logs.measured import UNSEEN_END, Run, Trace, join_runs, seconds
from lossyloop.readers.text import BadFile, lines_of

ANY_REPLY = "any reply as delivered, however late"

_WRAP = 2**16
_LATEST_REPLY = 4096  # a number further behind than this has wrapped round instead

_FLAGS = re.IGNORECASE | re.ASCII
# PING, a host, and a size: "56(84) bytes of data" or "56 data bytes", in any words.
_HEADER = re.compile(
    r"^.{0,40}?\bPING6?(?: \S+ \d+ data|[ (].*?(?:\d\(\d+\)|\):? \d+ ?\D|\) .*: \d+ ?\D))", _FLAGS
)
_BSD_HEADER = re.compile(r"\)(?: from \S+)?: \d+ |PING6\(", _FLAGS)
_BSD_LINE = re.compile(r": seq=|timeout for|packets received", _FLAGS)
_NUMBER = re.compile(
    r"(?:icmp_[sr]eq[= ]|: seq=|=(?=\d+ (?:ident=\d+ )?(?:ttl|hlim)=\d+ \S+=))(\d{1,9})\.?(?=\s)",
    _FLAGS,
)
_FIELD = re.compile(r"\s+[^\s=]+[=<]\d")  # a reply goes on with ttl=64, and an error with words
_TIME = re.compile(r"(?<!ttl)(?<!hlim)(?<!ident)[=<](\d{1,9}(?:[.,]\d{1,9})?) ?[^\d\s.,]", _FLAGS)
_ENGLISH_TOTALS = re.compile(r"\b(\d{1,18}) packets transmitted, (\d{1,18}) [a-z ]*received")
_PERCENT = re.compile(r"(\d{1,3}(?:[.,]\d+)?) ?%(?!\w)|(?<!\w)%(\d{1,3}(?:[.,]\d+)?)", _FLAGS)
_COUNT = re.compile(r"(?<![\d+])\d{1,18}(?!\d)", _FLAGS)


@dataclass
class RunLines:
    """The lines of one run of ping."""

    header: str = ""
    body: list[str] = field(default_factory=list)
    totals: tuple[int, int] | None = None  # sent and received
    counted: int = 0  # on Windows, how many lines of the body come before the totals


def recognises(head: str) -> bool:
    lines = [line for line in head.splitlines(keepends=True) if line.strip()]
    if any(_NUMBER.search(line) or _ENGLISH_TOTALS.search(line) for line in lines):
        return True
    # With no replies there is only a header and totals. A header alone may be a table's title.
    others = [line for line in lines if not _HEADER.search(line)]
    if len(others) == len(lines):
        return False
    return not others or any(_totals(line, under_title=False) for line in others)


def parse(text: str, _: str | None) -> Trace:
    parts = _split_runs(text)
    runs = [_read_run(part) for part in parts]
    if not any(run.sent for run in runs):
        raise BadFile(
            "looks like ping output, but has no line about a packet that can be read. "
            "Run ping without -q, or give a column of 0 and 1."
        )
    complete = all(part.totals for part, run in zip(parts, runs, strict=True) if run.sent)
    return join_runs(runs, ANY_REPLY, [] if complete else [UNSEEN_END])


def _split_runs(text: str) -> list[RunLines]:
    runs, previous = [RunLines()], ""
    for line in lines_of(text):
        numbered = _NUMBER.search(line)
        totals = None if numbered else _totals(line, under_title="---" in previous)
        if not numbered and _HEADER.search(line):
            runs.append(RunLines(header=line))
        elif numbered or totals:
            if runs[-1].totals:
                runs.append(RunLines())
            runs[-1].body.append(line)
            runs[-1].totals = totals
        if line.strip():
            previous = line
    return runs


def _totals(line: str, under_title: bool) -> tuple[int, int] | None:
    """Two counts, and then the share that was lost."""
    english = _ENGLISH_TOTALS.search(line)
    if english:
        return int(english[1]), int(english[2])
    percent = _PERCENT.search(line)
    if not percent or "=" in line:
        return None
    before = line[: percent.start()]
    if "/" in before[-30:]:
        return None
    counts = [int(count) for count in _COUNT.findall(before)]
    if len(counts) < 2 or not counts[-2]:
        return None
    sent, received = counts[-2:]
    lost = float((percent[1] or percent[2]).replace(",", "."))
    if under_title or abs(100 * (sent - received) / sent - lost) <= 1:
        return sent, received
    return None


def _read_run(lines: RunLines) -> Run:
    seen, replies, repeats = _read_packets(lines.body)
    tolerated_repeats = len(replies) if lines.header else 0
    if repeats > tolerated_repeats and not lines.totals:
        raise BadFile(
            "repeats its sequence numbers, as when ping is started again and again, so it has no "
            "record of losses. Record all the output of one ping, such as ping -c 3000 HOST."
        )
    first = min([_first_number(lines, seen), *seen])
    sent, received = lines.totals or (0, len(replies))
    totals_agree = lines.totals is not None and received == len(replies)
    if not lines.header and seen and not totals_agree:
        if received < len(replies) or repeats:
            raise _miscounted(received, len(replies) + repeats)
        first, sent = min(seen), 0  # its start is missing, which is not a loss
    elif received != len(replies):
        raise _miscounted(received, len(replies))
    sent = max([sent, *(index - first + 1 for index in seen)])
    return Run(sent, {index - first: time for index, time in replies.items()})


def _read_packets(body: list[str]) -> tuple[list[int], dict[int, float], int]:
    """The numbers mentioned, the replies, and how many repeat without being called duplicates."""
    seen: list[int] = []
    replies: dict[int, float] = {}
    senders: dict[int, str] = {}
    newest, repeats = None, 0
    for line in body:
        number = _NUMBER.search(line)
        if not number:
            continue
        index = int(number[1])
        if newest is not None and index < _WRAP:
            oldest = newest - _LATEST_REPLY
            index = oldest + (index - oldest) % _WRAP
        newest = index if newest is None else max(newest, index)
        seen.append(index)
        rest = line[number.end() :]
        if not _FIELD.match(rest) or "BAD CHECKSUM" in rest:
            continue
        sender = sys.intern(" ".join(line[: number.start()].split()[-2:]))
        if index not in replies:
            time = _TIME.search(rest)
            replies[index] = seconds(time[1]) if time else math.nan
            senders[index] = sender
        elif sender == senders[index] and "(" not in rest:
            repeats += 1
    return seen, replies, repeats


def _first_number(lines: RunLines, seen: list[int]) -> int:
    """Linux's iputils counts from 1, and the others from 0."""
    ends_at_total = lines.totals and seen and max(seen) == lines.totals[0]
    if ends_at_total or re.search(r"\d\(\d+\)", lines.header):
        return 1
    return 0 if _BSD_HEADER.search(lines.header) or any(map(_BSD_LINE.search, lines.body)) else 1


def _miscounted(received: int, shown: int) -> BadFile:
    return BadFile(
        f"reports {received} replies but shows {shown}. "
        "Record all the output of one ping, without -q or -f."
    )
