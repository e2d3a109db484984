"""A measured trace from a file: ping output, or zeros and ones in text or CSV."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lossyloop.channel.laws import Array, Mask
from lossyloop.channel.ping import BadTrace, is_ping_output, parse_ping, round_trips
from lossyloop.launch.files import BadFile, read_text
from lossyloop.launch.tables import Table, parse_table, to_number

_MEANS_DELIVERED = {"delivered", "delivery", "received", "arrived", "success", "ok", "ack", "acked"}
_MEANS_LOST = {"lost", "loss", "dropped", "drop", "timeout", "missed", "failed"}
_MEANS_LOST |= {"losses", "drops", "missing", "fail", "failure", "error", "err", "nack"}


class Trace(NamedTuple):
    pattern: Mask
    reading: str = "1 as delivered"  # how the file was understood
    round_trips: Array = np.empty(0)  # seconds


def read_trace(path: Path, column: str | None = None) -> Trace:
    text = read_text(path)
    if is_ping_output(text):
        try:
            return Trace(
                parse_ping(text), "any reply as delivered, however late", round_trips(text)
            )
        except BadTrace as error:
            raise BadFile(str(error)) from None
    if column is None and (digits := plain_pattern(text)) is not None:
        return Trace(digits)
    table = parse_table(text)
    if len(table.rows) == 1 and column is None and not table.header:
        digits = plain_pattern(" ".join(table.rows[0].cells))
        if digits is not None:
            return Trace(digits)
    index = _choose_column(table, column)
    values = [to_number(row.cells[index]) for row in table.rows]
    for row, value in zip(table.rows, values, strict=True):
        if value not in (0, 1):
            raise BadFile(
                f"has {row.cells[index][:40]!r} on line {row.line}. "
                "Write 1 for a delivered packet and 0 for a lost one."
            )
    name = table.header[index] if table.header else str(index + 1)
    counts_losses = bool(_words(name) & _MEANS_LOST) != bool(_words(name) & {"not", "no", "non"})
    reading = f"1 in column {name!r} as {'lost' if counts_losses else 'delivered'}"
    return Trace(np.array(values, bool) ^ counts_losses, reading)


def plain_pattern(text: str) -> Mask | None:
    """Nothing but zeros and ones, on one line or in one column."""
    text = text.strip()
    if not text or re.search(r"[^01\n]" if "\n" in text else r"[^01,; \t]", text):
        return None
    if re.search(r"\d\d", text) and re.search(r"\D", text):
        return None
    codes = np.frombuffer(text.encode(), np.uint8)
    return np.asarray(codes[(codes == ord("0")) | (codes == ord("1"))] == ord("1"))


def _words(name: str) -> set[str]:
    """Of a column's name, without any remark in brackets."""
    return set(
        re.findall(
            "[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", re.split(r"[(\[]", name)[0]).lower()
        )
    )


def _choose_column(table: Table, column: str | None) -> int:
    names = [name.lower() for name in table.header]
    everything = range(len(table.rows[0].cells))
    labels = table.header or [str(index + 1) for index in everything]
    if column is not None:
        for index in everything:
            if column.lower() in (*names[index : index + 1], str(index + 1)):
                return index
        raise BadFile(f"has no column {column!r}. Choose one of: {', '.join(labels)[:200]}.")
    if len(everything) == 1:
        return 0
    binary = [i for i in everything if all(to_number(row.cells[i]) in (0, 1) for row in table.rows)]
    for meaning in (_MEANS_DELIVERED, _MEANS_LOST):
        named = [index for index, name in enumerate(names) if _words(name) & meaning]
        named = [index for index in named if index in binary] or named * (not binary)
        if len(named) == 1:
            return named[0]
    if len(binary) == 1:
        return binary[0]
    if not binary:
        raise BadFile("is not ping output and has no column of 0 and 1. Give one or the other.")
    raise BadFile(
        f"has several columns of 0 and 1: {', '.join(labels[i] for i in binary)[:200]}. "
        "Name the one with the deliveries in channel.column, or with --column."
    )
