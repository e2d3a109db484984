"""A histogram of delays from a table: a column of delays, and one of their weights."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from lossyloop.readers.logs import column_names as names
from lossyloop.readers.logs.columns import Column, columns_of
from lossyloop.readers.logs.counts import bin_weights
from lossyloop.readers.logs.measured import Array
from lossyloop.readers.logs.trace_table import find_column
from lossyloop.readers.tables import parse_table, with_units
from lossyloop.readers.text import BadFile, read_text

_LAYOUT = 'Give it two columns, headed like "one_way_ms" and "count".'


class Histogram(NamedTuple):
    seconds: Array  # one way
    weights: Array
    reading: str  # how the file was understood


def read_histogram(
    path: Path, column: str | None, unit: str | None, one_way: bool | None
) -> Histogram:
    """Times are in seconds and one way, unless the header or the user says otherwise."""
    columns = columns_of(with_units(parse_table(read_text(path))))
    weights = find_column(columns, column) if column else _weight_column(columns)
    delays = _delay_column([each for each in columns if each is not weights])
    delays.require_clear_marks()
    delays.require(
        np.isfinite(delays.values) & (delays.values >= 0),
        "Write a delay of 0 or more. Lost packets have no row: they go in the link's delivery.",
    )
    weights.require_clear_marks()
    is_weight = np.isfinite(weights.values) & (weights.values >= 0)
    weights.require(is_weight, "Write a count or a share, of 0 or more.")
    known_unit = delays.unit(unit)
    seconds, reading = delays.values * (known_unit or 1), "one-way times"
    if one_way is False or (one_way is None and names.says_round_trip(delays.name)):
        seconds, reading = seconds / 2, "round trips, halved"
    if not known_unit:
        reading += ", in seconds"
    reading = f"Column {delays.label!r} is read as {reading}, weighted by {weights.label!r}."
    return Histogram(np.round(seconds, 12), bin_weights(weights), reading)


def _weight_column(columns: list[Column]) -> Column:
    if len(columns) == 2 and not columns[1].name:
        return columns[1]
    named = [each for each in columns if names.is_weight(each.name)]
    named = [each for each in named if not names.is_cumulative(each.name)] or named
    if not named:
        raise BadFile(f"has no column of counts or weights. {_LAYOUT}")
    if len(named) > 1:
        labels = ", ".join(each.label for each in named)
        raise BadFile(f"has several columns of weights: {labels}. Name one in the link's column.")
    return named[0]


def _delay_column(columns: list[Column]) -> Column:
    """Of a bin's two edges, the upper."""
    timed = [each for each in columns if names.is_any_delay(each.name) or names.unit_of(each.name)]
    timed = timed or [each for each in columns if not names.is_weight(each.name)]
    if len(timed) == 1:
        return timed[0]
    if len(timed) == 2:
        lower, upper = sorted(timed, key=lambda each: np.nansum(each.values))
        if not (lower.values > upper.values).any():
            return upper
    raise BadFile(f"does not say which column holds the delays. {_LAYOUT}")
