"""datagrams.csv, a run's own record of what the real network did on each of its links."""

import math
from itertools import pairwise

import numpy as np

from lossyloop.protocol.messages import LINKS
from lossyloop.scenario.files.logs.measured import NAME_IT, Trace
from lossyloop.scenario.files.tables import Row, Table, to_number
from lossyloop.scenario.files.text import BadFile

COLUMNS = ["link", "number", "delay_seconds"]


def is_datagram_record(table: Table) -> bool:
    return [name.lower() for name in table.header] == COLUMNS


def parse_link(table: Table, link: str | None, unit: str | None) -> Trace:
    if unit not in (None, "s"):
        raise BadFile(f"is a run's record, whose times are not in {unit}. Give no unit.")
    traces = parse_links(table)
    if link not in traces:
        fault = "has no datagram of the link" if link else "holds several links"
        named = f" {link!r}" if link else ""
        raise BadFile(f"{fault}{named}. Name one of {', '.join(traces)} {NAME_IT}.")
    return traces[link]


def parse_links(table: Table) -> dict[str, Trace]:
    """Those that have any datagram."""
    rows: dict[str, list[Row]] = {}
    for row in table.rows:
        if row.cells[0] not in LINKS:
            raise _bad_cell(row, 0, f"one of {', '.join(LINKS)}")
        rows.setdefault(row.cells[0], []).append(row)
    return {link: _trace(link, rows[link]) for link in LINKS if link in rows}


def _trace(link: str, rows: list[Row]) -> Trace:
    numbers = [_number(row) for row in rows]
    delays = np.array([_delay(row) for row in rows])
    notes = []
    if breaks := sum(later != earlier + 1 for earlier, later in pairwise(numbers)):
        notes.append(
            f"The {link} are on record in {breaks + 1:,} parts, as after a node's restart. "
            "What was lost between them is not counted."
        )
    reading = f"the {link} that the run recorded"
    return Trace(~np.isnan(delays), reading, delays, tuple(notes), one_way=True)


def _number(row: Row) -> int:
    number = to_number(row.cells[1])
    if number is None or not number.is_integer():
        raise _bad_cell(row, 1, "a whole number")
    return int(number)


def _delay(row: Row) -> float:
    delay = to_number(row.cells[2])
    if delay is None or delay < 0 or math.isinf(delay):
        raise _bad_cell(row, 2, "seconds, or nan for a lost datagram")
    return delay


def _bad_cell(row: Row, column: int, wanted: str) -> BadFile:
    return BadFile(
        f"has {row.cells[column][:40]!r} on line {row.line}, under {COLUMNS[column]}. "
        f"Write {wanted}, or restore the file."
    )
