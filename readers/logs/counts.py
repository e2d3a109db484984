"""Tables in which a row stands for many packets: counters, and histograms of delays."""

import numpy as np

from lossyloop.readers.logs import column_names as names
from lossyloop.readers.logs.columns import Column
from lossyloop.readers.logs.delay_columns import from_delays
from lossyloop.readers.logs.measured import Array, Counts
from lossyloop.readers.logs.sequences import counts_up
from lossyloop.readers.phrases import listed
from lossyloop.readers.text import BadFile

_TOO_ORDERLY = 8  # so many packets' delays come sorted once in 20,000 logs


def from_counters(columns: list[Column], chosen: Column | None) -> Counts | None:
    """From two of the counts sent, received and lost: running totals, or those of each row."""
    found = [(names.packets_counted(each.name), each) for each in columns if each.is_whole]
    counters = {role: column for role, column in reversed(found) if role}
    if chosen and (role := names.packets_counted(chosen.name)) and chosen.is_whole:
        counters[role] = chosen
    elif chosen:
        return None
    passed = [column for role, column in counters.items() if role != "lost"]
    if len(counters) < 2 or all(column.is_binary for column in passed):
        return None
    sent_counts, received_counts = counters.get("sent"), counters.get("received")
    if sent_counts and received_counts and (received_counts.values > sent_counts.values).any():
        return None  # they are time stamps
    running = [_mostly_rises(column) for column in passed]
    if any(running) and any(each.is_binary for each in counters.values()):
        # A flag for each packet may stand beside its number, or the time at which it was sent.
        flags_fall = any(each.is_binary and not each.never_falls for each in counters.values())
        if flags_fall or any(each.is_binary or counts_up(each) for each in passed):
            return None
    for column in counters.values():
        column.require_clear_marks()
    totals = _increases(counters) if any(running) else _sums(counters)
    received = totals.get("received", totals.get("sent", 0) - totals.get("lost", 0))
    sent = max(totals.get("sent", 0), received + totals.get("lost", 0))
    labels = listed(repr(column.label) for column in counters.values())
    if received < 0 or not sent:
        raise BadFile(f"has counts in columns {labels} that do not add up. Give a row a packet.")
    has_delays = any(names.is_any_delay(column.name) for column in columns)
    if has_delays and sent <= len(columns[0].cells):
        return None  # a row is one packet, and tells more than the totals
    notes = ("Delays are left out, as a row stands for many packets.",) if has_delays else ()
    kind = "running totals" if any(running) else "counts for each row"
    return Counts(sent, received, f"columns {labels} as {kind}", notes)


def _mostly_rises(column: Column) -> bool:
    """Counts for each row fall about as often as they rise, or stay level."""
    steps = np.diff(column.values)
    return bool((steps > 0).sum() > max(4 * (steps < 0).sum(), len(steps) / 4))


def _sums(counters: dict[str, Column]) -> dict[str, int]:
    for column in counters.values():
        column.require(column.values >= 0, "Write a count.")
    return {role: int(column.values.sum()) for role, column in counters.items()}


def _increases(counters: dict[str, Column]) -> dict[str, int]:
    """What each running total gained. One that starts high began before the log did."""
    for column in counters.values():
        rises = np.diff(column.values, prepend=0) >= 0
        column.require(rises, "A running total cannot fall. Give the rows of one run.")
    largest = max((column.values for column in counters.values()), key=lambda values: values[-1])
    from_zero = largest[0] <= 1.5 * np.diff(largest).max()
    return {
        role: int(column.values[-1] - (0 if from_zero else column.values[0]))
        for role, column in counters.items()
    }


def is_sorted(delays: Array) -> bool:
    """Whether so many delays are in order of size that it cannot be chance."""
    steps = np.diff(delays)
    return bool(np.count_nonzero(steps) + 1 >= _TOO_ORDERLY and not steps.min() < 0 < steps.max())


def from_histogram(columns: list[Column], chosen: Column | None, unit: str | None) -> Counts | None:
    """From delays that all differ, beside a count of each. Of two edges, the last is taken."""
    edges = [each for each in columns if names.is_any_delay(each.name) or names.unit_of(each.name)]
    edges = [each for each in edges if not names.is_clock(each.name)]
    counts = [each for each in columns if names.is_frequency(each.name) and not counts_up(each)]
    if chosen and chosen not in counts:
        edges = [chosen] if chosen in edges or unit else []
    others = [each for each in columns if each not in edges]
    if not edges or any(names.orders_packets(each.name) for each in others):
        return None
    delays = edges[-1].values[np.isfinite(edges[-1].values)]
    if not counts and is_sorted(delays) and not all(each.never_falls for each in others):
        raise BadFile(
            f"has sorted delays in column {edges[-1].label!r}, like the bins of a histogram. "
            'If it is one, head its counts "count". If its rows are packets, number them as "seq".'
        )
    if not counts or len(np.unique(delays)) < len(delays):
        return None
    are_level = not any(np.ptp(each.values) for each in counts)
    if are_level and (np.diff(delays) < 0).any():
        return None  # a constant, such as a radio's frequency
    count = min(counts, key=lambda each: names.is_cumulative(each.name))
    count.require_clear_marks()
    count.require(
        (count.values >= 0) & (count.values < 1e15) & (count.values == np.floor(count.values)),
        "Give each bin's count of packets, and not its share. Or name the file as "
        "channel.histogram, which takes shares.",
    )
    weights = bin_weights(count)
    bins = from_delays(edges[-1], unit, zero_is_a_delay=True)
    reading = f"column {count.label!r} as a histogram of {edges[-1].label!r}"
    sent, delivered = int(weights.sum()), int(weights[bins.pattern].sum())
    notes = ("The histogram has no row for lost packets. If there were any, lower delivery.",)
    return Counts(sent, delivered, reading, notes if bins.pattern.all() else (), bins, weights)


def bin_weights(count: Column) -> Array:
    """From a histogram's column of counts, which may be running totals."""
    weights = count.values
    if names.is_cumulative(count.name):
        weights = np.diff(weights, prepend=0)
        count.require(weights >= 0, "A running total cannot fall. Give each bin's own count.")
    elif count.never_falls and len(weights) > 3 and weights[-1] > weights[0]:
        raise BadFile(
            f"has counts in column {count.label!r} that never fall, so they may be running totals. "
            'If they are, head them "cumulative count". If not, add a last bin with the count 0.'
        )
    if not weights.any():
        raise BadFile(f"counts no packet in column {count.label!r}. Record it again.")
    return weights
