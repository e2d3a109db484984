"""Each row's delay: from a column of them, or from the times of sending and receiving."""

import numpy as np

from lossyloop.readers.logs import column_names as names
from lossyloop.readers.logs.columns import ROWS_JUDGED, Column, distinct
from lossyloop.readers.logs.measured import GIVE_UNIT, Array, Mask, Trace
from lossyloop.readers.logs.timing import usual_gap

NO_VALUE = ("", "-", "*", "na", "n/a", "#n/a", "none", "null")

_FAR_MARKS = (-99, -999, -9999, -99999)


def from_delays(column: Column, unit: str | None, *, zero_is_a_delay: bool = False) -> Trace:
    """`unit` is for a header that gives none."""
    values = column.values
    _require_values(column, values)
    is_round_trip = names.says_round_trip(column.name)
    is_lost = values < 0 if is_round_trip else _marks_a_loss(values)
    values = np.where(is_lost | np.isinf(values), np.nan, values)
    has_offset = bool((values < 0).any())
    if not zero_is_a_delay and not has_offset:
        column.require(values != 0, "Write a delay above 0, or nan for a lost packet.")
    reading = f"a delay in column {column.label!r} as delivered, however long"
    trace = _timed(values * (column.unit(unit) or 1), reading, column, unit)
    says_its_way = names.is_one_way(column.name) or is_round_trip
    # Only two clocks can differ, so times with an offset are one way.
    one_way = names.is_one_way(column.name) or has_offset
    return trace._replace(one_way=one_way, says_its_way=says_its_way)


def find_stamps(columns: list[Column]) -> tuple[Column, Column] | None:
    """The times of sending and receiving, if one column holds each."""
    found = [
        [each for each in columns if names.event_stamped(each.name) == event and not each.is_binary]
        for event in ("sent", "received")
    ]
    if [len(each) for each in found] != [1, 1]:
        return None
    (sent,), (received,) = found
    start, end = (each.rows(slice(ROWS_JUDGED)).stamps() for each in (sent, received))
    is_a_clock = 2 * np.count_nonzero(np.diff(start) < 0) < np.count_nonzero(np.diff(start) > 0)
    # Under bare names such as "sent" and "received" they could be counts.
    is_named = received.unit() or names.is_clock(received.name)
    return (sent, received) if is_a_clock and (is_named or (end > start).any()) else None


def from_stamps(sent: Column, received: Column, unit: str | None) -> Trace:
    start, end = sent.stamps(), received.stamps()
    sent.require(~np.isnan(start), "Write the time at which the packet was sent.")
    _require_values(received, end)
    start_unit, end_unit = sent.unit(unit), received.unit(unit)
    if start_unit and end_unit:
        start, end = start * start_unit, end * end_unit
    is_unset = (received.values == 0) | (received.values == -1)
    delays = np.where(is_unset & (end <= start), np.nan, end - start)
    if received.has_times_of_day:
        delays = (delays + 43_200) % 86_400 - 43_200  # midnight may fall between the first two
    reading = f"the time from {sent.label!r} to {received.label!r} as the delay"
    trace = _timed(
        np.asarray(delays.round(9), float), reading, received if start_unit else sent, unit
    )
    return trace._replace(one_way=True, says_its_way=False)


def period_of(columns: list[Column], numbers: Array | None = None) -> float | None:
    """From the first rising clock that has a unit. `numbers` are those of the rows' packets."""
    clocks = [each for each in columns if names.event_stamped(each.name) == "sent"]
    clocks += [each for each in columns if names.is_clock(each.name) or not each.name]
    for clock in (each.rows(slice(ROWS_JUDGED)) for each in clocks):
        if unit := clock.unit():
            packets = 1 if numbers is None else np.diff(numbers[:ROWS_JUDGED])
            with np.errstate(invalid="ignore", divide="ignore"):
                gaps = np.diff(clock.stamps()) / packets
            gaps = gaps[np.isfinite(gaps)]  # a faulty cell spoils only its own two
            if len(gaps) and np.mean(gaps > 0) > 0.9:
                return usual_gap(gaps * unit)
    return None


def _marks_a_loss(values: Array) -> Mask:
    """A code such as -1 is whole and stands apart. Varied negative delays are a clock's offset."""
    codes, counts = np.unique(values[(values < 0) & np.isfinite(values)], return_counts=True)
    are_whole = (codes == np.floor(codes)).all()
    reach_zero = ((values >= 0) & (values <= 1)).any()
    if len(codes) == 1 and (are_whole or counts[0] > 2):
        return values < 0
    if len(codes) <= 3 and are_whole and not reach_zero:
        return values < 0
    stands_out = np.count_nonzero(values == -1) > 2 * counts[codes != -1].max(initial=1)
    return np.isin(values, (*_FAR_MARKS, -1) if stands_out else _FAR_MARKS)


def _require_values(column: Column, values: Array) -> None:
    is_missing = np.isnan(values)
    gaps = column.rows(is_missing)
    known = [cell for cell in distinct(gaps.cells) if _means_no_value(cell)]
    gaps.require(gaps.holds(known), "Write a plain number, or nan for a lost packet.")
    column.require_clear_marks()


def _means_no_value(cell: str) -> bool:
    return cell.lower() in (*NO_VALUE, "nan", "-nan", "nat") or names.outcome(cell) is False


def _timed(delays: Array, reading: str, column: Column, unit: str | None) -> Trace:
    """The trace of `delays`: in seconds if the column has a unit, and NaN for a loss."""
    arrived = ~np.isnan(delays)
    if column.unit(unit) is None:
        why = (
            f"does not give the unit of column {column.label!r}. Put it in the header, as in "
            f'"rtt_ms", or give it {GIVE_UNIT}.'
        )
        return Trace(arrived, reading, np.full(len(delays), np.nan), why_untimed=why)
    offset = -delays[arrived].min(initial=0)
    if not offset:
        return Trace(arrived, reading, delays)
    note = (
        f"Some delays are negative, so the two clocks differ by {1e3 * offset:.3g} ms or more. "
        "That is added to each. The true delays are longer still, by the fastest packet's."
    )
    return Trace(arrived, reading, delays + offset, (note,))
