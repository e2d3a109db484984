"""The rows of one link, from a table that mixes those of several hosts."""

import re

import numpy as np

from lossyloop.readers.logs import column_names as names
from lossyloop.readers.logs.columns import ROWS_JUDGED, Column, distinct
from lossyloop.readers.logs.measured import NAME_IT, Array
from lossyloop.readers.logs.sequences import unwrapped
from lossyloop.readers.text import BadFile

_ADDRESS = re.compile(r"(\d{1,3}\.){3}\d{1,3}|[\da-f:]*::[\da-f:]*|(\w\w:){5}\w\w", re.IGNORECASE)
_MOST_HOSTS = 256


def one_host(columns: list[Column], wanted: str | None) -> tuple[list[Column], str | None]:
    """The rows of the chosen host, and the part of `wanted` that names no host.

    `wanted` is like "gateway" or "node=2,rtt_ms".
    """
    is_a_name = any(column.name.lower() == (wanted or "").strip().lower() for column in columns)
    answers = [wanted] if wanted and is_a_name else re.findall(r"[^,\s][^,]*", wanted or "")
    for index in range(len(columns)):
        column = columns[index]
        hosts = _hosts(column, columns)
        # A bare number would be that of a column.
        choices = {f"{column.label}={host}" if host.isdigit() else host: host for host in hosts}
        accepted = choices | {f"{column.label}={host}": host for host in hosts}
        answer = next((answer for answer in answers if answer.strip() in accepted), None)
        if answer:
            answers.remove(answer)
        if len(hosts) < 2:
            continue
        if answer is None:
            raise BadFile(
                f"mixes several hosts in column {column.label!r}: {', '.join(choices)[:400]}. "
                f"Name one {NAME_IT}, with a comma before any further choice."
            )
        column.require(column.cells != "", "Name the host in every row, also for a lost packet.")
        kept = column.cells == accepted[answer.strip()]
        columns = [each.rows(kept) for each in columns]
    return columns, ",".join(answers) or None


def _hosts(column: Column, columns: list[Column]) -> list[str]:
    """The hosts in a column, if its name, its addresses or repeated packets show any."""
    name = column.name
    is_measured = names.is_any_delay(name) or names.flag_named(name) or names.orders_packets(name)
    if len(columns) == 1 or is_measured:
        return []
    is_named = names.is_host(name) or _ADDRESS.fullmatch(column.cells[0])
    keys = [each for each in columns if names.orders_packets(each.name)]
    if not is_named and not any(_tells_apart(column, key) for key in keys):
        return []
    if np.isfinite(column.values).all() and not column.is_whole:
        return []  # a measurement, such as a flow of water
    return [host for host in distinct(column.cells) if host]


def _tells_apart(labels: Column, key: Column) -> bool:
    """Whether many numbers or stamps recur, but hardly any under one label."""
    labels, key = labels.rows(slice(ROWS_JUDGED)), key.rows(slice(ROWS_JUDGED))
    hosts = distinct(labels.cells)
    if not 2 <= len(hosts) <= min(_MOST_HOSTS, len(labels.cells) / 3):
        return False
    order = unwrapped(key) if names.is_sequence(key.name) and key.is_whole else key.stamps()
    recurring = _repeats(order)
    if recurring < len(order) / 10:
        return False
    return sum(_repeats(order[labels.cells == host]) for host in hosts) <= recurring / 20


def _repeats(values: Array) -> int:
    return len(values) - len(np.unique(values, equal_nan=False))
