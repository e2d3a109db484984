"""The columns of a link's log, and what their cells hold, whatever their names say."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from string import ascii_letters
from typing import Self

import numpy as np
from numpy.typing import NDArray

from lossyloop.readers.logs import column_names as names
from lossyloop.readers.logs.measured import Array, Mask
from lossyloop.readers.tables import (
    TIME_OF_DAY,
    Cells,
    Table,
    require_clear_marks,
    to_number,
)
from lossyloop.readers.text import BadFile

ROWS_JUDGED = 100_000  # enough to see a period, or that hosts take turns

_ANSWERS = dict.fromkeys(("yes", "y", "ja", "oui"), 1.0)
_ANSWERS |= dict.fromkeys(("no", "n", "nein", "non"), 0.0)
_DAY = 86_400.0


@dataclass(frozen=True, eq=False)
class Column:
    name: str  # empty if the table has no header
    number: int
    cells: Cells
    lines: NDArray[np.int32]
    delimiter: str
    unevenness: str  # as a BadFile's text, if rows of other lengths put its cells in doubt

    @property
    def label(self) -> str:
        return self.name or str(self.number)

    def rows(self, kept: Mask | slice) -> Self:
        return replace(self, cells=self.cells[kept], lines=self.lines[kept])

    @cached_property
    def values(self) -> Array:
        """NaN where a cell has no number."""
        return np.concatenate([_numbers(part) for part in _parts(self.cells)])

    @cached_property
    def is_binary(self) -> bool:
        return bool(((self.values == 0) | (self.values == 1)).all())

    @cached_property
    def is_whole(self) -> bool:
        """Whether every cell could be a count."""
        values = self.values
        return bool(((values >= 0) & (values < 1e18) & (values == np.floor(values))).all())

    @cached_property
    def never_falls(self) -> bool:
        return bool((self.values[1:] >= self.values[:-1]).all())

    @cached_property
    def words(self) -> list[str]:
        """The different cells that start with a letter."""
        others = self.cells[np.isnan(self.values)]
        return distinct(others[np.strings.isalpha(others.astype("U1"))])

    @cached_property
    def outcomes(self) -> Mask | None:
        """Which packets arrived, if every cell is a word such as "ok" or "lost"."""
        if names.outcome(self.cells[0]) is None:
            return None
        known = {cell: names.outcome(cell) for cell in distinct(self.cells)}
        if None in known.values():
            return None
        return self.holds([cell for cell, arrived in known.items() if arrived])

    @property
    def holds_flags(self) -> bool:
        return self.is_binary or self.outcomes is not None

    @cached_property
    def has_times_of_day(self) -> bool:
        return any(map(TIME_OF_DAY.search, self.cells[self.cells != ""][:10].tolist()))

    def holds(self, texts: list[str]) -> Mask:
        wanted = set(texts)
        return np.fromiter((cell in wanted for cell in self.cells), bool, len(self.cells))

    def unit(self, given: str | None = None) -> float | None:
        """The seconds in one unit, or None if that is unknown. `given` is the user's word."""
        if self.has_times_of_day:
            return 1.0
        own, other = names.unit_of(self.name), names.unit_of(given or "")
        if own and other and own != other:
            raise BadFile(
                f"gives its own unit in column {self.label!r}, not {given}. Give no unit."
            )
        return own or other

    def stamps(self) -> Array:
        """As a clock's readings: in the column's unit, or in seconds for times of day."""
        if self.has_times_of_day:
            seconds = np.fromiter(map(_seconds_of_day, self.cells), float, len(self.cells))
            known = ~np.isnan(seconds)
            seconds[known] = np.unwrap(seconds[known], period=_DAY)
            return seconds
        unit = names.unit_of(self.name)
        if unit and names.unit_of(self.cells[0]) == unit:  # as in "0.1 s"
            return _numbers(np.strings.rstrip(self.cells, ascii_letters + "µμ "))
        return np.where(np.isfinite(self.values), self.values, np.nan)

    def require(self, is_right: Mask, mend: str) -> None:
        if self.unevenness:
            raise BadFile(self.unevenness)
        if not is_right.all():
            row = np.argmin(is_right)
            under = f", under {self.name[:40]}" if self.name else ""
            raise BadFile(f"has {self.cells[row][:40]!r} on line {self.lines[row]}{under}. {mend}")

    def require_clear_marks(self) -> None:
        """Refuses ambiguous decimal marks, judging by the last cells that have each mark."""
        rows: list[int] = []
        for mark in ".,":
            is_marked = np.isfinite(self.values) & (np.strings.find(self.cells, mark) >= 0)
            rows += np.flatnonzero(is_marked)[-ROWS_JUDGED:].tolist()
        require_clear_marks([(self.cells[row], self.lines[row]) for row in rows], self.delimiter)


def columns_of(table: Table) -> list[Column]:
    header = table.header or [""] * len(table.columns)
    columns: list[Column] = []
    for index, (name, cells) in enumerate(zip(header, table.columns, strict=True)):
        # An empty column is kept where that means that nothing arrived.
        if (cells != "").any() or names.is_any_delay(name) or _tells_of_arrival(name):
            in_doubt = table.unevenness and (not table.filled[index] or _has_slipped(table, index))
            doubt = table.unevenness if in_doubt else ""
            number = len(columns) + 1
            columns.append(Column(name, number, cells, table.lines, table.delimiter, doubt))
    return columns


def distinct(cells: Cells) -> list[str]:
    """The different cells, in order of first appearance."""
    found: dict[str, None] = {}
    for part in _parts(cells):
        found |= dict.fromkeys(part.tolist())
    return list(found)


def _tells_of_arrival(name: str) -> bool:
    is_stamp = names.event_stamped(name) == "received"
    return is_stamp or names.flag_named(name) is not None


def _has_slipped(table: Table, index: int) -> bool:
    """Between spaces an empty cell leaves no trace: a short row then has the next one's value."""
    if table.delimiter != " " or index + 1 == len(table.columns):
        return False
    own, following = (_numbers(cells[~table.short]) for cells in table.columns[index : index + 2])
    found = _numbers(table.columns[index][table.short])
    return bool((_distance(found, following) < _distance(found, own)).any())


def _distance(values: Array, others: Array) -> Array:
    """How far each value lies outside the range of the others."""
    known = others[np.isfinite(others)]
    if not len(known):
        return np.full(len(values), np.inf)
    return np.asarray(abs(values - np.clip(values, known.min(), known.max())))


def _parts(cells: Cells) -> Iterator[Cells]:
    return (cells[start : start + ROWS_JUDGED] for start in range(0, len(cells), ROWS_JUDGED))


def _numbers(cells: Cells) -> Array:
    if (np.strings.find(cells, "_") < 0).all():  # Python would read 1_0 as ten
        try:
            return np.where(cells == "", "nan", cells).astype(float)
        except ValueError:
            pass
    known = {cell: _ANSWERS.get(cell.lower(), to_number(cell)) for cell in distinct(cells)}
    return np.array([known[cell] for cell in cells.tolist()], float)


def _seconds_of_day(cell: str) -> float:
    """The date is left out, as its order of day and month cannot be known."""
    found = TIME_OF_DAY.search(cell)
    if not found:
        return np.nan
    return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3].replace(",", "."))
