"""A measured link from a file, by the reader that its content calls for."""

import logging
import re
from pathlib import Path

import numpy as np

from lossyloop.readers.logs.datagrams import is_datagram_record, parse_link
from lossyloop.readers.logs.measured import HEAD, Counts, Mask, Trace
from lossyloop.readers.logs.programs import fping, iperf, irtt, mtr, ping, sockperf, windows_ping
from lossyloop.readers.logs.timing import stamped_period
from lossyloop.readers.logs.trace_table import log_from_table
from lossyloop.readers.tables import parse_table, with_units
from lossyloop.readers.text import BadFile, read_text

# Each has recognises(head) and parse(text, choice). The first to recognise a file reads it.
_PROGRAMS = (irtt, sockperf, fping, mtr, iperf, ping, windows_ping)
_LONG_LOG = 3 * 10**6  # characters

_logger = logging.getLogger("lossyloop")


def read_log(
    path: Path,
    column: str | None = None,
    unit: str | None = None,
    *,
    one_way: bool | None = None,
    period: float | None = None,
) -> Trace | Counts:
    """`one_way` and `period` are what the user knows, in place of what the log suggests."""
    text = read_text(path)
    if len(text) > _LONG_LOG:
        lines = text.count("\n")
        _logger.info(f"Reading {path.name}: {lines:,} lines, at some seconds a million.")
    if one_way is False and irtt.recognises(text[:HEAD]):
        column = column or "rtt"
    return parse_log(text, column, unit).told(one_way=one_way, period=period)


def read_trace(path: Path, column: str | None = None) -> Trace:
    log = read_log(path, column)
    if isinstance(log, Counts):
        raise BadFile(
            f"counts {log.delivered:,} of {log.sent:,} packets but not their order, so it cannot "
            f"be replayed. Write delivery = {log.delivered / log.sent:.6g} in its place, or what "
            "`lossyloop fit` prints."
        )
    return log


def require_delays(log: Trace | Counts) -> Trace:
    """A record of each packet's delay."""
    if isinstance(log, Trace) and len(log.known_times):
        return log
    if isinstance(log, Counts) and log.bins:
        raise BadFile(
            "has delays but not their order, so it cannot be replayed. Write histogram in the "
            "place of delays, or use the table that `lossyloop fit` prints for it."
        )
    cause = log.why_untimed if isinstance(log, Trace) else ""
    raise BadFile(
        cause
        or "has no delay of any packet. Give the output of ping, irtt or the like, or a table with "
        'one column such as "rtt_ms".'
    )


def parse_log(text: str, column: str | None = None, unit: str | None = None) -> Trace | Counts:
    """`column` also picks one of several hosts, mtr's hop, irtt's direction, or a run's link.

    `unit` is that of a table's delays, where its header gives none.
    """
    digits = plain_pattern(text) if column is None else None
    if digits is not None:
        return Trace(digits)
    log = _parse_output(text, column)
    if log is not None:
        if unit not in (None, "ms"):
            raise BadFile(f"is a program's output, whose times are not in {unit}. Give no unit.")
        if isinstance(log, Trace) and not log.period:
            return log._replace(period=stamped_period(text))
        return log
    table = parse_table(text, ragged=True)
    if is_datagram_record(table):
        return parse_link(table, column, unit)
    table = with_units(table)
    if len(table.lines) == 1 and column is None and not table.header:
        digits = plain_pattern(" ".join(table.rows[0].cells))
        if digits is not None:
            return Trace(digits)
    return log_from_table(table, column, unit)


def _parse_output(text: str, column: str | None) -> Trace | Counts | None:
    """None if no known program wrote it."""
    head = text[:HEAD]
    return next((each.parse(text, column) for each in _PROGRAMS if each.recognises(head)), None)


def plain_pattern(text: str) -> Mask | None:
    """Nothing but zeros and ones, on one line or in one column."""
    text = text.strip()
    if not text or re.search(r"[^01\n]" if "\n" in text else r"[^01,; \t]", text):
        return None
    if re.search(r"\d\d", text) and re.search(r"\D", text):
        return None
    codes = np.frombuffer(text.encode(), np.uint8)
    return np.asarray(codes[(codes == ord("0")) | (codes == ord("1"))] == ord("1"))
