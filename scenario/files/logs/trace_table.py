"""A trace from a table: a column of 0 and 1, of sequence numbers, or of delays.

A column counts only if its name says what it is, the user names it, or it is the only one.
"""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from string import ascii_letters

import numpy as np

from lossyloop.channel.laws import Array
from lossyloop.scenario.files.logs import column_names as names
from lossyloop.scenario.files.logs.measured import GIVE_UNIT, NAME_IT, Trace
from lossyloop.scenario.files.logs.sequences import counts_up, from_sequence, has_gaps
from lossyloop.scenario.files.logs.timing import usual_gap
from lossyloop.scenario.files.tables import Table, require_clear_marks, to_number
from lossyloop.scenario.files.text import BadFile

_ANSWERS = {
    "yes": 1.0,
    "y": 1.0,
    "ja": 1.0,
    "oui": 1.0,
    "no": 0.0,
    "n": 0.0,
    "nein": 0.0,
    "non": 0.0,
}
_NO_VALUE = ("", "-", "*", "na", "n/a", "#n/a", "none", "null")


@dataclass(frozen=True)
class _Column:
    name: str  # empty if the table has no header
    number: int
    cells: list[str]
    lines: list[int]
    delimiter: str

    @property
    def label(self) -> str:
        return self.name or str(self.number)

    @cached_property
    def values(self) -> list[float | None]:
        known = {cell: to_number(cell) for cell in set(self.cells)}
        return [_ANSWERS.get(cell.lower(), known[cell]) for cell in self.cells]

    @cached_property
    def is_binary(self) -> bool:
        return all(value in (0, 1) for value in self.values)

    @cached_property
    def outcomes(self) -> list[bool] | None:
        """If every cell is a word such as "ok" or "lost"."""
        if self.values[0] is not None:
            return None
        known = {cell: names.outcome(cell) for cell in set(self.cells)}
        return None if None in known.values() else [bool(known[cell]) for cell in self.cells]

    @cached_property
    def integers(self) -> list[int] | None:
        if all(cell.isascii() and cell.isdigit() and len(cell) < 19 for cell in self.cells):
            return [int(cell) for cell in self.cells]
        return None

    def complaint(self, index: int, mend: str) -> BadFile:
        return BadFile(f"has {self.cells[index][:40]!r} on line {self.lines[index]}. {mend}")


def trace_from_table(table: Table, column: str | None, unit: str | None = None) -> Trace:
    """`unit` is that of the delays, for a header that gives none."""
    columns = _columns(table)
    if len(columns) == 1:
        _require_true_header(table)
    chosen = _choose(columns) if column is None else _find(columns, column)
    named_by_user = column is not None
    if _holds_delays(chosen, unit, named_by_user):
        trace = _from_delays(chosen, alone=len(columns) == 1)
        timed: _Column | None = chosen
        if names.is_summary(chosen.name) and not named_by_user:
            timed = None
    else:
        trace = None
        timed = _delays_beside(columns)
    times, why_untimed = _times(timed, unit, len(table.rows))
    if trace is None and _holds_sequence(chosen, named_by_user):
        trace = from_sequence(chosen.integers or [], chosen.label, times.tolist())
    else:
        trace = trace or _from_marks(chosen, columns)
        times = np.where(trace.pattern, times, np.nan)
        trace = trace._replace(times=times, period=_period(columns, timed))
    name = timed.name if timed else ""
    return trace._replace(
        one_way=names.is_one_way(name),
        says_its_way=names.is_one_way(name) or names.says_round_trip(name),
        why_untimed=why_untimed,
    )


def _holds_delays(column: _Column, unit: str | None, named_by_user: bool) -> bool:
    has_unit = unit is not None or names.unit_of(column.name) is not None
    if _is_named_as_delay(column):
        return has_unit or not column.is_binary
    if names.flag_named(column.name) or names.is_sequence(column.name) or column.is_binary:
        return False
    if unit is not None:
        return True
    return has_unit and named_by_user and not _holds_sequence(column, named_by_user)


def _is_named_as_delay(column: _Column) -> bool:
    return names.is_delay(column.name) or names.is_one_way(column.name)


def _from_marks(chosen: _Column, columns: list[_Column]) -> Trace:
    notes = []
    gapped = _gapped_sequence(columns)
    if gapped:
        notes.append(f"Column {gapped.label!r} skips numbers, which are not counted as losses.")
    if len(columns) == 1 and _has_empty_lines(chosen):
        notes.append("Lines without a value are skipped, and not counted as losses.")
    return _from_flags(chosen)._replace(notes=tuple(notes))


def _columns(table: Table) -> list[_Column]:
    """Without the empty ones, except for delays, where that means that nothing arrived."""
    lines = [row.line for row in table.rows]
    columns: list[_Column] = []
    for index, name in enumerate(table.header or [""] * len(table.rows[0].cells)):
        cells = [row.cells[index] for row in table.rows]
        if any(cells) or names.is_delay(name) or names.flag_named(name):
            columns.append(_Column(name, len(columns) + 1, cells, lines, table.delimiter))
    return columns


def _require_true_header(table: Table) -> None:
    """In a single column, a first value that is no number would pass for the header."""
    if not table.titles:
        return
    line, name = table.titles[-1].line, table.titles[-1].cells[0]
    above = [row.cells[0] for row in table.titles[:-1]]
    under_a_name = any(_is_known(title) and not re.search(r" \w", title) for title in above)
    may_be_value = not _is_known(name) or names.outcome(name) is False
    if name.lower() in _NO_VALUE or name.startswith("#") or (under_a_name and may_be_value):
        raise BadFile(
            f"has {name[:40]!r} on line {line}, which may be a header or a packet. "
            "Remove it, or write a number: nan for a delay that is missing."
        )


def _is_known(name: str) -> bool:
    return bool(names.flag_named(name)) or names.is_delay(name) or names.is_sequence(name)


def _has_empty_lines(column: _Column) -> bool:
    spacings = {later - earlier for earlier, later in pairwise(column.lines)}
    return len(spacings) > 1


def _find(columns: list[_Column], wanted: str) -> _Column:
    by_name = [column for column in columns if column.name.lower() == wanted.strip().lower()]
    found = by_name or [column for column in columns if str(column.number) == wanted.strip()]
    if len(found) > 1:
        numbers = ", ".join(str(column.number) for column in found)
        raise BadFile(f"has several columns {wanted!r}. Give the number of one: {numbers}.")
    if not found:
        raise BadFile(f"has no column {wanted!r}. Choose one of: {_labels(columns)}.")
    return found[0]


def _choose(columns: list[_Column]) -> _Column:
    if len(columns) == 1:
        return columns[0]
    flags = [(names.flag_named(column.name), column) for column in columns]
    named = [(flag.clarity, column) for flag, column in flags if flag]
    usable = [(rank, column) for rank, column in named if column.is_binary or column.outcomes]
    gapped = _gapped_sequence(columns)
    if usable:
        clearest = min(rank for rank, _ in usable)
        best = [column for rank, column in usable if rank == clearest]
        # A receiver's log marks every row as received: its losses are the rows that are absent.
        only_arrivals = gapped and _from_flags(best[0]).pattern.all()
        if len(best) == 1 and not only_arrivals and not any(map(_counts_packets, columns)):
            return best[0]
    elif len(named) == 1 and _mostly_binary(named[0][1]):
        return named[0][1]  # to be refused for its faulty cell
    elif not named and not gapped:
        delays = [column for column in columns if names.is_delay(column.name)]
        delays = delays or [column for column in columns if names.is_one_way(column.name)]
        if len(delays) == 1 and not any(map(_may_mark_losses, columns)):
            return delays[0]
    raise BadFile(
        f"has several columns, and does not say which marks the deliveries: {_labels(columns)}. "
        f"Name it {NAME_IT}. It may hold 0 and 1, the sequence numbers that arrived, or delays."
    )


def _labels(columns: list[_Column]) -> str:
    labels = (
        column.name or f"{column.number} (from {column.cells[0][:20]!r})" for column in columns
    )
    return ", ".join(labels)[:600]


def _mostly_binary(column: _Column) -> bool:
    return 2 * sum(value in (0, 1) for value in column.values) > len(column.values)


def _may_mark_losses(column: _Column) -> bool:
    if _is_named_as_delay(column):
        return False
    if column.is_binary:
        return len(set(column.values)) > 1
    return any(names.outcome(cell) is False for cell in set(column.cells) if cell[:1].isalpha())


def _counts_packets(column: _Column) -> bool:
    """Where a row stands for many packets, a 1 under `lost` is a count."""
    sent = column.integers if column.name.lower() in ("sent", "total", "packets") else None
    if not sent or max(sent) <= 1:
        return False
    return any(later <= earlier < 10**6 for earlier, later in pairwise(sent))


def _gapped_sequence(columns: list[_Column]) -> _Column | None:
    for column in columns:
        if names.is_sequence(column.name) and column.integers and has_gaps(column.integers):
            return column
    return None


def _holds_sequence(column: _Column, named_by_user: bool) -> bool:
    if column.is_binary or not column.integers:
        return False
    if names.is_sequence(column.name):
        return True
    rising = all(later > earlier for earlier, later in pairwise(column.integers))
    if named_by_user:
        return rising or counts_up(column.integers)
    if column.name and (not names.flag_named(column.name) or names.one_is_lost(column.name)):
        return False
    return counts_up(column.integers)


def _from_flags(column: _Column) -> Trace:
    if column.outcomes and not column.is_binary:
        return Trace(np.array(column.outcomes), f"the words in column {column.label!r}")
    for index, value in enumerate(column.values):
        if value not in (0, 1):
            raise column.complaint(
                index,
                "Write 1 for a delivered packet and 0 for a lost one. If the column holds the "
                'sequence numbers that arrived, head it "seq"; if round trips, "rtt_ms", or '
                f"give their unit {GIVE_UNIT}.",
            )
    inverted = names.one_is_lost(column.name)
    reading = f"1 in column {column.label!r} as {'lost' if inverted else 'delivered'}"
    ones = np.array(column.values, bool)
    return Trace(~ones if inverted else ones, reading)


def _from_delays(column: _Column, alone: bool) -> Trace:
    if alone and _has_empty_lines(column):
        raise BadFile("has empty lines among its delays. Write nan for a loss, or remove them.")
    _require_delays(column)
    if 0 in column.values:
        mend = "Write a delay above 0, or nan for a lost packet."
        raise column.complaint(column.values.index(0), mend)
    arrived = [value is not None and 0 < value < math.inf for value in column.values]
    notes = []
    if all(arrived):
        notes.append(
            f"Every row has a delay in column {column.label!r}, so no packet counts as lost. "
            "If the log leaves out those that never arrived, the link is worse than this."
        )
    reading = f"a delay in column {column.label!r} as delivered, however long"
    return Trace(np.array(arrived), reading, notes=tuple(notes))


def _require_delays(column: _Column) -> None:
    numbers = []
    for index, (cell, value) in enumerate(zip(column.cells, column.values, strict=True)):
        if value is not None:
            numbers.append((cell, column.lines[index]))
        elif cell.lower() not in _NO_VALUE and names.outcome(cell) is not False:
            raise column.complaint(index, "Write a plain number, or nan for a lost packet.")
    require_clear_marks(numbers, column.delimiter)


def _delays_beside(columns: list[_Column]) -> _Column | None:
    """The one column of round trips or, failing that, of one-way delays."""
    found = [each for each in columns if _is_named_as_delay(each)]
    found = [each for each in found if not names.is_summary(each.name)]
    found = [each for each in found if not names.is_one_way(each.name)] or found
    return found[0] if len(found) == 1 else None


def _times(column: _Column | None, unit: str | None, rows: int) -> tuple[Array, str]:
    """Seconds for each row, NaN where it has none; and why, if a column of them is of no use."""
    if column is None:
        return np.full(rows, np.nan), ""
    stated = names.unit_of(column.name)
    given = names.unit_of(unit or "")
    if stated and given and stated != given:
        raise BadFile(f"gives its own unit in column {column.label!r}, not {unit}. Give no unit.")
    seconds = stated or given
    try:
        if seconds is None:
            raise BadFile(
                f"does not give the unit of column {column.label!r}. Put it in the header, as in "
                f'"rtt_ms", or give it {GIVE_UNIT}.'
            )
        _require_delays(column)
    except BadFile as error:
        return np.full(rows, np.nan), str(error)
    times = np.array(column.values, float) * seconds
    return np.where((times >= 0) & np.isfinite(times), times, np.nan), ""


def _period(columns: list[_Column], timed: _Column | None) -> float | None:
    """From the first column that is a rising clock with a unit."""
    for column in columns:
        unit = names.unit_of(column.name)
        if unit and column is not timed and names.is_clock(column.name):
            stamps = column.values
            if stamps[0] is None:
                stamps = [_without_unit(cell, unit) for cell in column.cells]
            with np.errstate(invalid="ignore"):
                gaps = np.diff(np.array(stamps, float))
            gaps = gaps[np.isfinite(gaps)]  # a faulty cell spoils only its own two
            if len(gaps) and (gaps > 0).all():
                return usual_gap(gaps * unit)
    return None


def _without_unit(cell: str, unit: float) -> float | None:
    """The number in a cell such as "0.1 s", which may repeat its column's unit."""
    if names.unit_of(cell) == unit:
        cell = cell.rstrip(ascii_letters + "µμ ")
    return to_number(cell)
