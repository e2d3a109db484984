"""The output of ping on Windows, which numbers nothing but writes one line for each request.

Words are translated, and may be in any code page, so lines are known by their structure.
"""

import re
import sys
from collections import Counter

from lossyloop.readers.logs.measured import Run, Trace, join_runs, seconds
from lossyloop.readers.logs.programs.ping import ANY_REPLY, RunLines
from lossyloop.readers.text import BadFile, lines_of

_FLAGS = re.IGNORECASE | re.ASCII
_STAMP = re.compile(r"^.{0,30}?(?<![\w:])\d\d?:\d\d:\d\d(?!:?[\da-f])\S*(?: [AP]M)?(?: [-|])? ?")
# No match starts inside a number, or a long one would take quadratic time.
_ADDRESS = re.compile(
    r"(?<!\d)\d+\.\d+\.\d+\.\d+|(?<![\da-f])[\da-f]*:[\da-f]*:[\da-f:]*(?:%\d+)?", _FLAGS
)
_SIZE = re.compile(r"(?<![\w.-])\d+(?![\d.])[^=]*:$", _FLAGS)
_REPLY = re.compile(r"[=<] ?(\d{1,9}) ?[^\d\s=,(][^=,\d]{0,12}(?:TTL ?= ?\d+|$)", _FLAGS)
_TOTALS = re.compile(r"= ?(\d{1,18})[^=\d]+= ?(\d{1,18})[^=\d]+= ?(\d{1,18})(?!\d)", _FLAGS)
_ENGLISH_LOSS = re.compile(
    r"timed out|unreachable|General failure|transmit failed|expired in|Hardware error"
    r"|No resources|needs to be fragmented",
    _FLAGS,
)
# Titles, routes, prompts, comments, and the echo of Ctrl+C or Ctrl+Break.
_NO_REQUEST = re.compile(r".*:$|\s|#|.*[>=]|\^C|(?:Control|Ctrl|Strg)[-+]|\(.*%", _FLAGS)
_TIMED = re.compile(r"\d ?ms\b", _FLAGS)
# The Chinese and Japanese full stop too, also as decoded from their code pages.
_FULL_STOPS = (".", "\u3002", "\xa1\xa3", "\xa1C", "\ufffdB")
_RECORD_ALL = "Record all the output of one ping, and nothing else, such as ping -n 3000 HOST."


def recognises(head: str) -> bool:
    lines = [line for line in _plain_lines(head) if line]
    if any(_is_header(line) and "ping" in line.lower() for line in lines):
        return True
    if any(_reply(line) or _totals(line) for line in lines):
        return True
    return bool(lines) and all(
        _ENGLISH_LOSS.search(line) and not re.search(r"[,;\t]", line) for line in lines
    )


def parse(text: str, _: str | None) -> Trace:
    lines = _plain_lines(text)
    last = lines[-1]
    if not (_is_request(last) or _totals(last) or last in lines[:-1]):
        lines = lines[:-1]  # a last line with no ending may be cut short
    parts = _split_runs(lines)
    runs = [_read_run(part) for part in parts]
    if not any(run.sent for run in runs):
        raise BadFile(f"looks like ping output, but has no line about a packet. {_RECORD_ALL}")
    bare = not any(part.header or part.totals for part in parts)
    if bare and all(run.sent == len(run.replies) for run in runs):
        raise BadFile(f"holds only replies, so it has no record of losses. {_RECORD_ALL}")
    return join_runs(runs, ANY_REPLY)


def _plain_lines(text: str) -> list[str]:
    """Equal lines share their memory."""
    lines = [sys.intern(_STAMP.sub("", line.rstrip())) for line in lines_of(text)]
    return [*lines, ""] if text.endswith("\n") else lines


def _is_header(line: str) -> bool:
    """A header names a packet size and ends in a colon."""
    if not line.endswith(":") or not (_ADDRESS.search(line) or "Pinging" in line):
        return False
    return bool(_SIZE.search(_ADDRESS.sub("host", line[:-1]) + ":"))


def _reply(line: str) -> re.Match[str] | None:
    """A sender, a colon, and a time with its unit. IPv4 adds a size before and a TTL after."""
    found = _REPLY.search(line)
    if not found or line.count("=") > 3 or ":" not in line[: found.start()]:
        return None
    if "TTL" in found[0].upper():
        return found
    return found if _ADDRESS.search(line[: found.start()]) and line.count("=") <= 2 else None


def _is_request(line: str) -> bool:
    """Whether the line is sure to stand for one: a reply, or a loss in English."""
    return bool(_reply(line) or _ENGLISH_LOSS.search(line))


def _totals(line: str) -> tuple[int, int] | None:
    """Sent, received and lost add up. The line of times that follows has no colon."""
    found = _TOTALS.search(line)
    if not found or ":" not in line[: found.start()] or "TTL" in line.upper():
        return None
    sent, received, lost = map(int, found.groups())
    return (sent, received) if sent == received + lost else None


def _split_runs(lines: list[str]) -> list[RunLines]:
    runs = [RunLines()]
    for line in filter(None, lines):
        totals = _totals(line)
        if totals:
            runs[-1].totals, runs[-1].counted = totals, len(runs[-1].body)
        elif _is_header(line):
            runs.append(RunLines(header=line))
        elif _is_request(line) or not _NO_REQUEST.match(line):
            runs[-1].body.append(line)
    if len(runs) > 1 and not any(_is_request(line) for line in runs[0].body):
        return runs[1:]  # what came before the first run was a title
    return runs


def _read_run(lines: RunLines) -> Run:
    requests = _requests(lines)
    times = {line: seconds(reply[1]) for line in set(requests) if (reply := _reply(line))}
    replies = {index: times[line] for index, line in enumerate(requests) if line in times}
    if not lines.totals or not lines.header:
        return Run(len(requests), replies)
    sent, received = lines.totals
    # One request may be under way at Ctrl+C. Windows counts a router's complaint as received.
    totals_agree = 0 <= sent - len(requests) <= 1 and len(replies) <= received
    if not totals_agree and not _went_on(lines):
        raise BadFile(
            f"reports {sent} requests and {received} replies, but shows {len(requests)} and "
            f"{len(replies)}. {_RECORD_ALL}"
        )
    return Run(max(sent, len(requests)), replies)


def _went_on(lines: RunLines) -> bool:
    """Whether requests follow the totals, as they do after Ctrl+Break."""
    before = set(lines.body[: lines.counted])
    after = lines.body[lines.counted :]
    return any(line in before or _is_request(line) for line in after)


def _requests(lines: RunLines) -> list[str]:
    """The lines that stand for a request each, without any remarks among them."""
    counts = Counter(lines.body)
    unknown = [line for line in counts if not _is_request(line)]
    for line in unknown:
        if _TIMED.search(line):
            raise BadFile(f"has a line, {line[:60]!r}, that is not ping's. {_RECORD_ALL}")
    if any("Reply from" in line for line in counts):
        return [line for line in lines.body if line not in unknown]
    if lines.header and lines.totals and not _went_on(lines):
        before = lines.body[: lines.counted]
        if len(before) <= lines.totals[0]:
            return before
    doubtful = {line for line in unknown if not _reads_like_a_loss(line, counts[line])}
    if doubtful and not (lines.header and lines.totals):
        line = next(line for line in unknown if line in doubtful)
        raise BadFile(f"has a line, {line[:60]!r}, that may or may not be a loss. {_RECORD_ALL}")
    return [line for line in lines.body if line not in doubtful]


def _reads_like_a_loss(line: str, count: int) -> bool:
    """Ping's error messages are whole sentences, or they recur."""
    return count > 1 or line.endswith(_FULL_STOPS)
