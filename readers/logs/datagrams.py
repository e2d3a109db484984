"""datagrams.csv, a run's own record of what the real network did on each of its links."""

import numpy as np

from lossyloop.readers.logs.columns import columns_of
from lossyloop.readers.logs.measured import NAME_IT, Array, Trace
from lossyloop.readers.tables import Table
from lossyloop.readers.text import BadFile

LINKS = ("measurements", "commands", "acks")
COLUMNS = ["link", "number", "delay_seconds"]


def is_datagram_record(table: Table) -> bool:
    return {name.lower() for name in table.header} >= set(COLUMNS)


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
    """The trace of each link that has any datagram."""
    named = {column.name.lower(): column for column in columns_of(table)}
    for name in COLUMNS:
        if name not in named:
            raise BadFile(f"has nothing under {name}. Restore the file.")
    links, numbers, delays = (named[name] for name in COLUMNS)
    # With several actuators, a link is named like "commands.truck2".
    kinds = np.array([cell.partition(".")[0] for cell in links.cells.tolist()])
    mend = "Write {}, or restore the file.".format
    links.require(np.isin(kinds, LINKS), mend(f"one of {', '.join(LINKS)}"))
    is_whole = np.isfinite(numbers.values) & (numbers.values == np.floor(numbers.values))
    numbers.require(is_whole, mend("a whole number"))
    is_lost = np.strings.lower(delays.cells) == "nan"
    is_delay = np.isfinite(delays.values) & (delays.values >= 0)
    delays.require(is_lost | is_delay, mend("seconds, or nan for a lost datagram"))
    names = [name for kind in LINKS for name in np.unique(links.cells[kinds == kind]).tolist()]
    rows = {name: links.cells == name for name in names}
    return {
        name: _trace(name, numbers.values[its], delays.values[its]) for name, its in rows.items()
    }


def _trace(link: str, numbers: Array, delays: Array) -> Trace:
    notes = []
    if breaks := np.count_nonzero(np.diff(numbers) != 1):
        notes.append(
            f"The {link} are on record in {breaks + 1:,} parts, as after a node's restart. "
            "What was lost between them is not counted."
        )
    reading = f"the {link} that the run recorded"
    return Trace(~np.isnan(delays), reading, delays, tuple(notes), one_way=True)
