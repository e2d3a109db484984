"""A trace from the sequence numbers of the packets that arrived."""

import numpy as np

from lossyloop.readers.logs.columns import Column
from lossyloop.readers.logs.measured import Array, Trace, require_few_enough
from lossyloop.readers.text import BadFile

_COUNTER_SIZES = (2**8, 2**12, 2**16, 2**32)
_MOST_REORDERING = 100  # a number further behind than this is a restart, not a late packet
_UNSEEN_ENDS = "Packets lost before the first sequence number or after the last are not counted."


def counts_up(column: Column) -> bool:
    """Whether the values mostly rise by one, which measurements and most clocks do not."""
    if not column.is_whole:
        return False
    steps = np.diff(unwrapped(column))
    return bool(len(steps) > 2 and np.mean(steps == 1) >= 0.5 and np.mean(steps > 0) >= 0.8)


def has_gaps(column: Column) -> bool:
    return column.is_whole and bool((np.diff(np.sort(unwrapped(column))) > 1).any())


def from_sequence(column: Column, rows: Trace) -> Trace:
    """`rows` has what the other columns say of each row's packet."""
    numbers = unwrapped(column)
    numbers = numbers - numbers.min()
    require_few_enough(numbers.max() + 1)
    is_first = np.zeros(len(numbers), bool)
    is_first[np.unique(numbers, return_index=True)[1]] = True
    behind = np.maximum.accumulate(numbers) - numbers
    repeats = (behind > 0) & ~is_first
    restarts = (behind > _MOST_REORDERING) | (np.convolve(repeats, [1, 1, 1])[:-2] > 2)
    if restarts.any():
        raise BadFile(
            f"has numbers in column {column.label!r} that go back to "
            f"{column.cells[np.argmax(restarts)]}, so they are not the sequence numbers of one "
            "run. Give one run, or a column of 0 and 1."
        )
    if 2 * is_first.sum() <= len(numbers) and is_first.sum() < 10:
        raise BadFile(
            f"has numbers in column {column.label!r} that repeat, so they are not sequence "
            "numbers. Give those, or a column of 0 and 1."
        )
    pattern = np.zeros(int(numbers.max()) + 1, bool)
    times = np.full(len(pattern), np.nan)
    arrived, firsts = np.unique(numbers[rows.pattern].astype(int), return_index=True)
    pattern[arrived] = True
    times[arrived] = rows.times[rows.pattern][firsts]
    reading = f"column {column.label!r} as the sequence numbers of those that arrived"
    if not rows.pattern.all():
        reading = f"column {column.label!r} as sequence numbers, and {rows.reading}"
    notes = (*rows.notes, _UNSEEN_ENDS)
    return rows._replace(pattern=pattern, times=times, reading=reading, notes=notes)


def unwrapped(column: Column) -> Array:
    """A counter that nearly fills 8, 12, 16 or 32 bits starts again from 0."""
    numbers = column.values
    size = next((size for size in _COUNTER_SIZES if 0.9 * size < numbers.max() < size), None)
    if size is None:
        return numbers
    steps = np.diff(numbers, prepend=numbers[0])
    wraps = steps < -size // 2
    # A leap of nearly the whole range after a wrap is a late packet from before it.
    late = (steps > size - min(size // 8, _MOST_REORDERING)) & (np.cumsum(wraps) > 0)
    return np.asarray(numbers + size * (np.cumsum(wraps) - np.cumsum(late)))
