"""A link's record from a table: which column tells of the packets, and how.

A column counts only if its name says what it is, the user names it, or it is the only one; and
then only if its cells bear that out.
"""

import re

import numpy as np

from lossyloop.readers.logs import column_names as names
from lossyloop.readers.logs.columns import Column, columns_of
from lossyloop.readers.logs.counts import from_counters, from_histogram, is_sorted
from lossyloop.readers.logs.delay_columns import (
    NO_VALUE,
    find_stamps,
    from_delays,
    from_stamps,
    period_of,
)
from lossyloop.readers.logs.hosts import one_host
from lossyloop.readers.logs.measured import GIVE_UNIT, NAME_IT, Counts, Trace
from lossyloop.readers.logs.sequences import counts_up, from_sequence, has_gaps, unwrapped
from lossyloop.readers.tables import Table
from lossyloop.readers.text import BadFile

_LONG_STEP = 5  # rows
_SUMMARY = re.compile(r"(grand )?totals?:?|sum(me)?:?|mean:?|average:?|gesamt:?", re.IGNORECASE)


def log_from_table(table: Table, wanted: str | None, unit: str | None = None) -> Trace | Counts:
    """`unit` is that of the delays, for a header that gives none."""
    columns = columns_of(table)
    if len(columns) == 1:
        _require_true_header(table)
    last = columns[0].rows(slice(-1, None))
    if _SUMMARY.fullmatch(last.cells[0]):
        raise BadFile(f"ends with a row {last.cells[0]!r}, on line {last.lines[0]}. Remove it.")
    columns, wanted = one_host(columns, wanted)
    named = None if wanted is None else find_column(columns, wanted)
    if counts := from_counters(columns, named) or from_histogram(columns, named, unit):
        return counts
    stamps = find_stamps(columns) or ()
    chosen = named or _choose(columns, stamps)
    if chosen in stamps or _holds_delays(chosen, unit, named_by_user=bool(named)):
        trace = _from_times(chosen, columns, unit)
        if names.is_summary(chosen.name) and not named:
            trace = trace._replace(times=np.full(len(trace.times), np.nan), why_untimed="")
    elif _holds_sequence(chosen, named_by_user=bool(named)):
        trace = from_sequence(chosen, _beside_sequence(chosen, columns, unit))
        return trace._replace(period=period_of(columns, unwrapped(chosen)))
    else:
        trace = _from_marks(chosen, columns, unit)
    if gapped := _gapped_sequence(columns):
        note = f"Column {gapped.label!r} skips numbers, which are not counted as losses."
        trace = trace._replace(notes=(*trace.notes, note))
    clocks = [column for column in columns if column is not chosen or chosen in stamps]
    return trace._replace(period=period_of(clocks))


def _from_times(chosen: Column, columns: list[Column], unit: str | None) -> Trace:
    if len(columns) == 1 and _has_empty_lines(chosen):
        raise BadFile("has empty lines among its delays. Write nan for a loss, or remove them.")
    stamps = find_stamps(columns)
    trace = from_stamps(*stamps, unit) if stamps and chosen in stamps else from_delays(chosen, unit)
    notes = list(trace.notes)
    if trace.pattern.all():
        notes.append(
            f"Every row has a time in column {chosen.label!r}, so no packet counts as lost. "
            "If the log leaves out those that never arrived, the link is worse than this."
        )
    if is_sorted(trace.known_times):
        notes.append(
            f"The delays in column {chosen.label!r} are in order of size. If they were sorted, or "
            "are a clock's readings, this is not what the link did."
        )
    return trace._replace(notes=tuple(notes))


def _from_marks(chosen: Column, columns: list[Column], unit: str | None) -> Trace:
    marked = _from_flags(chosen)
    times = np.full(len(marked.pattern), np.nan)
    if len(columns) == 1 and _has_empty_lines(chosen):
        note = "Lines without a value are skipped, and not counted as losses."
        return marked._replace(times=times, notes=(note,))
    if not marked.pattern.any():
        return marked._replace(times=times)
    try:
        delivered = [column.rows(marked.pattern) for column in columns]
        timed = _times_beside(delivered, unit, zero_is_a_delay=True)
    except BadFile as error:
        return marked._replace(times=times, why_untimed=str(error))
    times[marked.pattern] = timed.times
    return timed._replace(pattern=marked.pattern, reading=marked.reading, times=times)


def _beside_sequence(chosen: Column, columns: list[Column], unit: str | None) -> Trace:
    """A sender's log numbers its lost packets too, and marks them or gives them no delay."""
    chosen.require(chosen.values >= 0, "Write a sequence number.")
    flags = _clearest_flags(columns)
    if flags:
        return _from_marks(flags[0], columns, unit)
    return _times_beside(columns, unit, zero_is_a_delay=False)


def _times_beside(columns: list[Column], unit: str | None, *, zero_is_a_delay: bool) -> Trace:
    """From the one column of round trips; or of one-way delays; or from time stamps."""
    found = [each for each in columns if names.is_any_delay(each.name)]
    found = [each for each in found if not names.is_summary(each.name)]
    found = [each for each in found if not names.is_one_way(each.name)] or found
    if len(found) == 1:
        return from_delays(found[0], unit, zero_is_a_delay=zero_is_a_delay)
    if stamps := find_stamps(columns):
        return from_stamps(*stamps, unit)
    rows = len(columns[0].cells)
    why = f"has several columns of delays: {_labels(found)}. Name one {NAME_IT}." if found else ""
    return Trace(np.ones(rows, bool), times=np.full(rows, np.nan), why_untimed=why)


def _from_flags(column: Column) -> Trace:
    if column.outcomes is not None:
        return Trace(column.outcomes, f"the words in column {column.label!r}")
    column.require(
        (column.values == 0) | (column.values == 1),
        "Write 1 for a delivered packet and 0 for a lost one. If the column holds the sequence "
        'numbers that arrived, head it "seq"; if round trips, "rtt_ms", or give their unit '
        f'{GIVE_UNIT}. Counts or running totals need two of "sent", "received" and "lost".',
    )
    inverted = names.one_is_lost(column.name)
    reading = f"1 in column {column.label!r} as {'lost' if inverted else 'delivered'}"
    return Trace(column.values == (0 if inverted else 1), reading)


def _choose(columns: list[Column], stamps: tuple[Column, ...]) -> Column:
    if len(columns) == 1:
        return columns[0]
    named = [each for each in columns if names.flag_named(each.name) and each not in stamps]
    flags = _clearest_flags(columns)
    gapped = _gapped_sequence(columns)
    # A receiver's log has only rows that arrived: its losses are the rows that are absent.
    if gapped and (not flags or _from_flags(flags[0]).pattern.all()):
        raise BadFile(
            f"skips numbers in column {gapped.label!r}. If those packets were lost, name it "
            f"{NAME_IT}. If not, name another of: {_labels(columns)}."
        )
    if len(flags) == 1:
        _require_no_total(flags[0], columns)
        return flags[0]
    if len(named) == 1 and np.isin(named[0].values, (0, 1)).mean() > 0.5:
        return named[0]  # to be refused for its faulty cell
    if totals := [each for each in named if each.is_whole and not each.is_binary]:
        raise BadFile(
            f"has counts or running totals in column {totals[0].label!r}. Give two such columns, "
            f'of "sent", "received" and "lost"; or name another {NAME_IT}: {_labels(columns)}.'
        )
    delays = [column for column in columns if names.is_delay(column.name)]
    delays = delays or [column for column in columns if names.is_one_way(column.name)]
    delays = delays or list(stamps[1:])
    others = [column for column in columns if column not in (*delays, *stamps)]
    if len(delays) == 1 and not named and not any(map(_may_mark_losses, others)):
        return delays[0]
    raise BadFile(
        f"has several columns, and does not say which marks the deliveries: {_labels(columns)}. "
        f"Name it {NAME_IT}. It may hold 0 and 1, the sequence numbers that arrived, or delays."
    )


def _clearest_flags(columns: list[Column]) -> list[Column]:
    named = [(names.flag_named(column.name), column) for column in columns]
    usable = [(rank, each) for rank, each in named if rank and each.holds_flags]
    return [column for rank, column in usable if rank == min(rank for rank, _ in usable)]


def _require_no_total(flag: Column, columns: list[Column]) -> None:
    """A count of losses that has reached 1 looks like a link that died."""
    is_step = flag.never_falls and flag.values[0] == 0 and flag.values.sum() >= _LONG_STEP
    last_delays = [each.values[-1] for each in columns if names.is_any_delay(each.name)]
    if is_step and names.one_is_lost(flag.name) and not np.isnan(last_delays).any():
        raise BadFile(
            f"has a column {flag.label!r} that steps from 0 to 1 and stays, like a running total. "
            f'If it is one, head the total of arrivals "received". If not, name it {NAME_IT}.'
        )


def _holds_delays(column: Column, unit: str | None, named_by_user: bool) -> bool:
    has_unit = unit is not None or names.unit_of(column.name) is not None
    if names.is_any_delay(column.name):
        return has_unit or not column.is_binary
    if names.flag_named(column.name) or names.is_sequence(column.name) or column.is_binary:
        return False
    if unit is not None:
        return True
    return has_unit and named_by_user and not _holds_sequence(column, named_by_user)


def _holds_sequence(column: Column, named_by_user: bool) -> bool:
    if column.is_binary or not column.is_whole:
        return False
    if names.is_sequence(column.name):
        return True
    if named_by_user:
        return bool((np.diff(column.values) > 0).all()) or counts_up(column)
    if column.name and (not names.flag_named(column.name) or names.one_is_lost(column.name)):
        return False
    return counts_up(column)


def _may_mark_losses(column: Column) -> bool:
    if names.is_any_delay(column.name) or names.is_host(column.name):
        return False
    if names.packets_counted(column.name) == "lost" and (column.values > 0).any():
        return True
    if column.is_binary:
        return bool(np.ptp(column.values))
    return any(names.outcome(word) is False for word in column.words)


def _gapped_sequence(columns: list[Column]) -> Column | None:
    return next((each for each in columns if names.is_sequence(each.name) and has_gaps(each)), None)


def _has_empty_lines(column: Column) -> bool:
    return len(np.unique(np.diff(column.lines))) > 1


def _require_true_header(table: Table) -> None:
    """In a single column, a first value that is no number would pass for the header."""
    if not table.titles:
        return
    line, name = table.titles[-1].line, table.titles[-1].cells[0]
    above = [row.cells[0] for row in table.titles[:-1]]
    under_a_name = any(_is_known(title) and not re.search(r" \w", title) for title in above)
    may_be_value = not _is_known(name) or names.outcome(name) is False
    if name.lower() in NO_VALUE or name.startswith("#") or (under_a_name and may_be_value):
        raise BadFile(
            f"has {name[:40]!r} on line {line}, which may be a header or a packet. "
            "Remove it, or write a number: nan for a delay that is missing."
        )


def _is_known(name: str) -> bool:
    return bool(names.flag_named(name)) or names.is_delay(name) or names.is_sequence(name)


def find_column(columns: list[Column], wanted: str) -> Column:
    by_name = [column for column in columns if column.name.lower() == wanted.strip().lower()]
    found = by_name or [column for column in columns if str(column.number) == wanted.strip()]
    if len(found) > 1:
        numbers = ", ".join(str(column.number) for column in found)
        raise BadFile(f"has several columns {wanted!r}. Give the number of one: {numbers}.")
    if not found:
        raise BadFile(f"has no column {wanted!r}. Choose one of: {_labels(columns)}.")
    return found[0]


def _labels(columns: list[Column]) -> str:
    labels = (
        column.name or f"{column.number} (from {column.cells[0][:20]!r})" for column in columns
    )
    return ", ".join(labels)[:600]
