"""A schedule of setpoints from a table: a column of times, and columns of values."""

import re
from typing import NamedTuple

from lossyloop.readers.matrices import Array
from lossyloop.readers.tables import (
    numbers_in,
    parse_table,
    with_units,
)
from lossyloop.readers.text import BadFile

MOST_ROWS = 100_000

_STEPS = re.compile(r"((t|time|steps?|k)[\W_]+|time)?(steps?|samples?|k)\W*", re.I)
_SECONDS = re.compile(r"((t|time)[\W_]+)?(s|secs?|seconds?)\W*", re.I)
_ANY_TIME = re.compile(r"t|time|", re.I)
_NOTES = re.compile(r"notes?|comments?|remarks?|description", re.I)


class Schedule(NamedTuple):
    rows: Array
    time: str | None = None  # "steps" or "seconds", if the header says
    names: tuple[str, ...] = ()  # of the columns of values


def read_schedule(text: str) -> Schedule:
    if text.count("\n") > 2 * MOST_ROWS:
        raise BadFile(
            f"has more than {MOST_ROWS:,} rows. Keep only those in which a value changes."
        )
    table = with_units(parse_table(text))
    header = table.header or [""] * len(table.rows[0].cells)
    kept = [index for index, name in enumerate(header) if not _NOTES.fullmatch(name)]
    if table.header and not header[0] and len(kept) > 2:
        kept = kept[1:]  # row numbers, as pandas writes them
    kept = _time_first(kept, header)
    rows = numbers_in(table, kept, table.delimiter, finite=True)
    time, *names = (header[index] for index in kept)
    return Schedule(rows, _time_unit(time), tuple(names) if table.header else ())


def _time_first(columns: list[int], header: list[str]) -> list[int]:
    """It is the first column, or else the only one that is named like a time."""
    times = [index for index in columns if _names_a_time(header[index])]
    if len(times) != 1 or len(header[columns[0]]) < 2:
        return columns
    return times + [index for index in columns if index not in times]


def _names_a_time(name: str) -> bool:
    """A bare "s" or "k" could as well be a value."""
    is_known = any(form.fullmatch(name) for form in (_STEPS, _SECONDS, _ANY_TIME))
    return is_known and len(name) > 1


def _time_unit(name: str) -> str | None:
    if _STEPS.fullmatch(name):
        return "steps"
    if _SECONDS.fullmatch(name):
        return "seconds"
    if _ANY_TIME.fullmatch(name):
        return None
    raise BadFile(
        f"starts with the column {name[:40]!r}. Put the time first, in steps or seconds, and name "
        'it "step" or "time [s]".'
    )
