"""The reports of iperf 2 and 3 on UDP, as text, CSV or JSON. They count losses by the interval."""

import json
import re
from collections import defaultdict
from typing import NamedTuple

from lossyloop.readers.logs.measured import HEAD, Counts
from lossyloop.readers.text import BadFile

_FLAGS = re.ASCII | re.MULTILINE
_REAL = r"\d{1,12}(?:[.,]\d{1,12})?"
_TEXT_START = (
    rf"\[ *(?P<stream>\*?\d+)\](?:\[\S+\])? +(?P<start>{_REAL}) ?- *(?P<end>{_REAL}) +sec "
)
_TEXT = re.compile(
    rf"{_TEXT_START}.* (?P<jitter>{_REAL}) ms +(?P<lost>-?\d{{1,15}})/ *(?P<sent>\d{{1,15}}) +\("
    r"(?P<rest>.*)",
    _FLAGS,
)
# A time, two addresses with their ports, a stream, an interval, bytes and bits per second.
_CSV_START = (
    r"^[\d.:+-]{14,},(?:[^,\n]*,){4}(?P<stream>-?\d+),"
    r"(?P<start>\d{1,12}\.\d+)-(?P<end>\d{1,12}\.\d+),\d+,\d+"
)
_CSV = re.compile(
    rf"{_CSV_START},(?P<jitter>\d+\.\d+),(?P<lost>-?\d{{1,15}}),(?P<sent>\d{{1,15}}),(?P<rest>.*)",
    _FLAGS,
)
_FULL_ROW = re.compile(r"^\d(?:[^,\n]*,){11} *\d", _FLAGS)
_ANY = (re.compile(rf"{_TEXT_START}.*(?:bits|Bytes)/sec", _FLAGS), re.compile(_CSV_START, _FLAGS))
_NO_COUNTS = (
    "is iperf output with no count of lost datagrams. Run iperf with -u, and record the side "
    "that receives."
)
_READING = "the datagrams that iperf's receiver counted"


class _Report(NamedTuple):
    start: float
    end: float
    lost: int
    sent: int
    jitter: float
    final: bool


def recognises(head: str) -> bool:
    plain = _with_commas(head)
    return _is_json(head) or any(pattern.search(plain) for pattern in _ANY)


def parse(text: str, _: str | None) -> Counts:
    lost, sent = _json_counts(text) if _is_json(text[:HEAD]) else _line_counts(text)
    if sent <= 0 or lost > sent:
        raise BadFile(_NO_COUNTS)
    return Counts(sent, sent - max(lost, 0), _READING)


def _with_commas(text: str) -> str:
    """The CSV form as iperf writes it, from that which a spreadsheet saves."""
    if " sec " in text:
        return text
    if ";" in text or "\t" in text:
        text = text.replace(",", ".")
    return re.sub(r"[,;\t] *", ",", text.replace('"', ""))


def _is_json(start: str) -> bool:
    return start.lstrip().startswith("{") and '"test_start"' in start


def _json_counts(text: str) -> tuple[int, int]:
    try:
        end = json.loads(text)["end"]
        total = end.get("sum_received", {})
        if not total.get("packets"):
            total = end["sum"]
        # A sender that got no report from the receiver writes zeros for both of these.
        if total.get("sender") and not total["jitter_ms"] and not total["lost_packets"]:
            raise BadFile(_NO_COUNTS)
        return int(total["lost_packets"]), int(total["packets"])
    except (ValueError, RecursionError, OverflowError):
        raise BadFile("is not the JSON of one iperf3 test. Record one, with --json.") from None
    except (LookupError, TypeError, AttributeError):
        raise BadFile(_NO_COUNTS) from None


def _line_counts(text: str) -> tuple[int, int]:
    text = _with_commas(text)
    rows = list(_CSV.finditer(text))
    if rows and len(rows) < len(_FULL_ROW.findall(text)):
        raise BadFile("is iperf output with rows that cannot be read. Give it as iperf wrote it.")
    streams: defaultdict[str, list[_Report]] = defaultdict(list)
    for line in (*_TEXT.finditer(text), *rows):
        if line["stream"] != "-1" and not re.search("sender|omitted", line["rest"]):
            streams[line["stream"]].append(_report(line))
    counted = [report for reports in streams.values() for report in _once_each(reports)]
    return sum(report.lost for report in counted), sum(report.sent for report in counted)


def _report(line: re.Match[str]) -> _Report:
    start, end, jitter = (float(line[key].replace(",", ".")) for key in ("start", "end", "jitter"))
    is_final = "receiver" in line["rest"]
    return _Report(start, end, int(line["lost"]), int(line["sent"]), jitter, is_final)


def _once_each(reports: list[_Report]) -> list[_Report]:
    """A test's last report covers its intervals again, and takes their place."""
    # An iperf 2 sender writes lines of the same form, with no jitter and no losses.
    measured = [report for report in reports if report.jitter or report.lost or report.final]
    if not measured or (measured == reports[-1:] and measured[0].start == 0):
        return measured
    counted: list[_Report] = []
    intervals: list[_Report] = []
    for report in reports:
        if intervals and report.start < intervals[-1].start + 1e-9:
            covers = report.end >= intervals[-1].end - 0.5 and report.end > intervals[0].end
            if report.final or (covers and len(intervals) > 1):
                counted.append(report)
                intervals = []
                continue
            counted += intervals
            intervals = []
        intervals.append(report)
    return counted + intervals
