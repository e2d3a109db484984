"""A matrix from a table, without its labels and notes, and in the order that its labels give."""

import re
from itertools import islice

from lossyloop.readers.matrices import MOST_STATES
from lossyloop.readers.tables import (
    Table,
    find_delimiter,
    numbers_in,
    parse_table,
    split_rows,
    to_number,
)
from lossyloop.readers.text import BadFile

_ROOM_FOR_TITLES = 50
_NUMERIC_LINE = re.compile(r"^[^#%\n\d]*\d.*", re.MULTILINE)
_MAY_BE_ONE_NUMBER = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")
_FAULTY_NUMBER = re.compile(r"[-+(.,$ ]*\d(?!st|nd|rd|th)[^ ]*( \S{1,4})?$|[#=]|.[.,]\d+$")
_NOTES = re.compile(r"(notes?|comments?|remarks?|description|units?|source)", re.IGNORECASE)
_INDEX = re.compile(r"|#|index|idx|row|state|no\.?|nr\.?|id|unnamed: 0", re.IGNORECASE)
_NUMBERED = re.compile(r"(\D*)(\d{1,9})(?:\D.*)?")


def matrix_readings(text: str) -> list[list[list[float]]]:
    """One reading, or two if "1,5" could be two columns as well as one and a half."""
    _require_small(text)
    delimiter = find_delimiter(text)
    if delimiter != ",":
        return [_matrix(parse_table(text), delimiter)]
    lines = [row.cells[0] for row in split_rows(text, ";")]
    numeric = [line for line in lines if re.match(r"[+-]?[\d.]", line)]
    if not numeric or not all(_MAY_BE_ONE_NUMBER.fullmatch(line) for line in numeric):
        return [_matrix(parse_table(text), delimiter)]
    one_column = _matrix(parse_table(text, ";"), ",")
    if any("," not in line or re.search(r",0\d", line) for line in numeric):
        return [one_column]
    return [_matrix(parse_table(text), delimiter), one_column]


def _require_small(text: str) -> None:
    """A rough count, since a huge file takes too long to parse just to be refused."""
    room = MOST_STATES + _ROOM_FOR_TITLES
    rows = list(islice(_NUMERIC_LINE.finditer(text), room + 1))
    if len(rows) > room or any(row.end() - row.start() > 100 * room for row in rows):
        raise BadFile(f"is beyond the limit of {MOST_STATES} states. Reduce the model first.")


def _matrix(table: Table, delimiter: str) -> list[list[float]]:
    width = len(table.rows[0].cells)
    header = table.header or [""] * width
    columns = [[row.cells[index] for row in table.rows] for index in range(width)]
    skipped = [index for index in range(width) if _is_text(header[index], columns[index])]
    skipped = [i for i in skipped if i == 0 or not _is_numbered_like(header[i], header)]
    if table.header and width > 1 and _is_index(header[0], columns[0]):
        skipped = sorted({0, *skipped})
    kept = [index for index in range(width) if index not in skipped]
    numbers = numbers_in(table, kept or [0], delimiter)
    row_names = columns[0] if 0 in skipped else []
    rows, order = _order(row_names, [header[index] for index in kept], len(table.rows))
    return list((numbers[rows][:, order] + 0.0).tolist())  # + 0.0 turns -0 into 0


def _is_text(name: str, cells: list[str]) -> bool:
    """Labels or notes, and not a column of numbers that are all mistyped."""
    if _NOTES.fullmatch(name):
        return True
    return not any(to_number(cell) is not None or _FAULTY_NUMBER.match(cell) for cell in cells)


def _is_numbered_like(name: str, header: list[str]) -> bool:
    """Beside u1, a column u2 is no note, whatever it holds."""
    return any(_sorted_by_number([name, other]) for other in header[:3])


def _is_index(name: str, cells: list[str]) -> bool:
    """Row numbers, as pandas and R write them."""
    if not name:
        return True
    from_zero = {str(number) for number in range(len(cells))}
    from_one = {str(number + 1) for number in range(len(cells))}
    return bool(_INDEX.fullmatch(name)) and set(cells) in (from_zero, from_one)


def _order(row_names: list[str], column_names: list[str], rows: int) -> tuple[list[int], list[int]]:
    """Labels out of order are followed only if those of the other axis show the right order."""
    rows_as_written = list(range(rows))
    columns_as_written = list(range(len(column_names)))
    by_row, by_column = _sorted_by_number(row_names), _sorted_by_number(column_names)
    rows_shuffled = by_row not in (None, rows_as_written)
    columns_shuffled = by_column not in (None, columns_as_written)
    if by_row and by_column and not (rows_shuffled and columns_shuffled):
        return by_row, by_column
    if rows_shuffled or columns_shuffled:
        axis, names = ("columns", column_names) if columns_shuffled else ("rows", row_names)
        raise BadFile(
            f"names its {axis} out of order: {', '.join(names)[:200]}. Put rows and columns in "
            "the order of the states and inputs, or remove the names if they already are."
        )
    row_keys, column_keys = _keys(row_names), _keys(column_names)
    if len(set(row_keys)) == rows and sorted(row_keys) == sorted(column_keys):
        return rows_as_written, [column_keys.index(key) for key in row_keys]
    return rows_as_written, columns_as_written


def _sorted_by_number(names: list[str]) -> list[int] | None:
    """None unless the names are one word with different numbers, such as x2 and x1."""
    found = [match for match in map(_NUMBERED.fullmatch, names) if match]
    numbers = [int(match[2]) for match in found]
    if len({match[1].lower() for match in found}) != 1 or len(set(numbers)) != len(names):
        return None
    return sorted(range(len(names)), key=lambda index: numbers[index])


def _keys(names: list[str]) -> list[str]:
    """Without case or a unit in brackets."""
    return [re.sub(r" *\[.*\]$| +\(.*\)$", "", name).lower() for name in names]
