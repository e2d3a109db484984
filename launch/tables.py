"""Tables of numbers in text, as spreadsheets and scripts save them."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from lossyloop.launch.files import BadFile
from lossyloop.plant.matrices import MOST_STATES, NUMBER

_ROOM_FOR_TITLES = 50
_NUMERIC_LINE = re.compile(r"^[^#%\n\d]*\d.*", re.MULTILINE)
# A spreadsheet's #N/A or #DIV/0! is a faulty cell, not a comment.
_COMMENT = re.compile(r'[ \t"]*(%|sep=|#(?!N/A|[A-Z/0]+[!?]))')
_TRUTHS = {"true": 1.0, "false": 0.0}
_MAY_BE_ONE_NUMBER = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    header: list[str]  # empty if there is none
    rows: list[Row]  # equally long


def to_number(cell: str) -> float | None:
    plain = cell.replace(",", ".", 1)
    return float(plain) if NUMBER.fullmatch(plain) else _TRUTHS.get(cell.lower())


def parse_table(text: str, delimiter: str | None = None) -> Table:
    """Drops comments, titles, and empty rows and columns."""
    rows = list(_split(text, delimiter))
    if not rows:
        raise BadFile("is empty. Give it rows of numbers.")
    start = 0
    for index, row in enumerate(rows):
        if _is_heading(row, rows[-1]):
            start = index + 1
        elif _kinds(row) == _kinds(rows[-1]) or all(_kinds(row)):
            break
    if start == len(rows):
        raise BadFile(
            f"holds no row of numbers; line {rows[0].line} starts {rows[0].cells[0][:40]!r}."
        )
    header, rows = rows[start - 1].cells if start else [], rows[start:]
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise BadFile(
                f"has {len(rows[0].cells)} cells on line {rows[0].line} but {len(row.cells)} on "
                f"line {row.line}. Make all rows equally long, and start notes with #."
            )
    used = [i for i in range(len(rows[0].cells)) if any(row.cells[i] for row in rows)]
    header = [header[i] for i in used] if len(header) == len(rows[0].cells) else []
    if len(used) < len(rows[0].cells):
        rows = [Row(row.line, [row.cells[i] for i in used]) for row in rows]
    return Table(header, rows)


def matrix_readings(text: str) -> list[list[list[float]]]:
    """One reading, or two if "1,5" could be two columns as well as one and a half."""
    _require_small(text)
    if _delimiter(text) != ",":
        return [_matrix(parse_table(text))]
    lines = [row.cells[0] for row in _split(text, ";")]
    numeric = [line for line in lines if re.match(r"[+-]?[\d.]", line)]
    if not numeric or not all(_MAY_BE_ONE_NUMBER.fullmatch(line) for line in numeric):
        return [_matrix(parse_table(text))]
    one_column = _matrix(parse_table(text, ";"))
    if any("," not in line or re.search(r",0\d", line) for line in numeric):
        return [one_column]
    return [_matrix(parse_table(text)), one_column]


def _require_small(text: str) -> None:
    """A rough count, since a huge file takes too long to parse just to be refused."""
    room = MOST_STATES + _ROOM_FOR_TITLES
    rows = list(islice(_NUMERIC_LINE.finditer(text), room + 1))
    if len(rows) > room or any(row.end() - row.start() > 100 * room for row in rows):
        raise BadFile(f"is beyond the limit of {MOST_STATES} states. Reduce the model first.")


def _matrix(table: Table) -> list[list[float]]:
    numbered = table.header[:1] == [""]  # as pandas writes its index
    named = all(to_number(row.cells[0]) is None for row in table.rows)
    cells = [Row(row.line, row.cells[numbered or named :]) for row in table.rows]
    marks: dict[str, str] = {}
    for line, cell in ((row.line, cell) for row in cells for cell in row.cells):
        if to_number(cell) is None:
            raise BadFile(f"has {cell[:40]!r} on line {line}, where a number is needed.")
        marks |= {mark: f"{cell!r} on line {line}" for mark in ".," if mark in cell}
    if len(marks) == 2:
        raise BadFile(
            f"has both {marks['.']} and {marks[',']}. Use one decimal mark, and none for thousands."
        )
    return [[to_number(cell) or 0.0 for cell in row.cells] for row in cells]


def _kinds(row: Row) -> list[bool]:
    """Which cells hold no word."""
    return [not cell or to_number(cell) is not None for cell in row.cells]


def _is_heading(row: Row, last: Row) -> bool:
    numbers = [cell for cell in row.cells if to_number(cell) is not None]
    if row.cells[0] == "" != last.cells[0] and numbers == [str(i) for i in range(len(numbers))]:
        return True
    words = sum(map(bool, row.cells)) - len(numbers)
    return not numbers or (words > 0 and len(row.cells) != len(last.cells))


def _lines(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() and not _COMMENT.match(line):
            yield number, line


def _delimiter(text: str) -> str:
    """Judged from the last lines, since titles come first."""
    if declared := re.match(r'"?sep=([,;\t|])', text):
        return declared[1]
    lines = [
        line.strip(" ")
        for _, line in _lines(text[-100_000:])
        if re.search(r"\d|true|false", line, re.I)
    ]
    sample = re.sub(r'"[^"]*"', "0", lines[-1] if lines else "")
    if re.fullmatch(r"[+-]?\d+(,\d+)?( +[+-]?\d+(,\d+)?)+", sample):
        return " "
    return next((mark for mark in ";\t|, " if mark in sample), ",")


def _split(text: str, delimiter: str | None) -> Iterator[Row]:
    delimiter = delimiter or _delimiter(text)
    for number, line in _lines(text):
        line = line.strip() if delimiter == " " else line
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            raise BadFile(
                f"has an overlong cell on line {number}. Write one value a cell."
            ) from None
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield Row(number, cells)
