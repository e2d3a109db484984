"""Tables in text, as spreadsheets and scripts save them."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

from lossyloop.scenario.files.matrices import NUMBER
from lossyloop.scenario.files.text import BadFile

# A spreadsheet's #N/A or #DIV/0! is a faulty cell, not a comment.
_COMMENT = re.compile(r'[ \t"]*(%|sep=|```|#(?!N/A|NV\b|[A-Z/0]+[!?]))')
_QUOTED = re.compile(r'(?<![^,;\t| \n])"[^"]*(?:""[^"]*)*"')
_TRUE = ("true", "wahr", "vrai", "verdadero", "vero", "verdadeiro", "waar", "истина")
_FALSE = ("false", "falsch", "faux", "falso", "onwaar", "ложь")
_TRUTHS = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)
_HAS_VALUE = re.compile("|".join([r"\d", *_TRUTHS]), re.IGNORECASE)
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PLAINLY_A_UNIT = re.compile(r"|-|[mun]?s|secs?|seconds?|steps?|[(\[].*[)\]]", re.IGNORECASE)
_LINES_JUDGED = 20


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    header: list[str]  # empty if there is none
    rows: list[Row]  # equally long
    titles: list[Row]  # the rows above the data, with the header as the last
    delimiter: str


def to_number(cell: str) -> float | None:
    plain = cell.replace(",", ".", 1)
    return float(plain) if NUMBER.fullmatch(plain) else _TRUTHS.get(cell.lower())


def require_clear_marks(numbers: list[tuple[str, int]], delimiter: str) -> None:
    """Of cells with their lines: a point or comma in them must be a decimal mark."""
    marked: dict[str, list[tuple[str, int]]] = {}
    for cell, line in numbers:
        for mark in ".,":
            if mark in cell:
                marked.setdefault(mark, []).append((cell, line))
    examples = [f"{cells[-1][0]!r} on line {cells[-1][1]}" for cells in marked.values()]
    if len(marked) == 2:
        raise BadFile(
            f"has both {' and '.join(examples)}. Use one decimal mark, and none for thousands."
        )
    # Where semicolons part the cells, points usually group thousands; elsewhere, commas may.
    doubtful = marked.get("." if delimiter == ";" else ",", [])
    if doubtful and all(_MAY_BE_THOUSANDS.fullmatch(cell) for cell, _ in doubtful):
        raise BadFile(
            f"has {examples[0]}, whose mark may be for decimals or for thousands. "
            "Remove marks for thousands, or write a fourth decimal."
        )


def parse_table(text: str, delimiter: str | None = None) -> Table:
    """Drops comments, titles, empty rows, and columns with neither a name nor a value."""
    delimiter = delimiter or find_delimiter(text)
    rows = list(split_rows(text, delimiter))
    if not rows:
        raise BadFile("is empty. Give it rows of numbers.")
    start = _first_data_row(rows)
    header = rows[start - 1].cells if start else _commented_header(text, rows[0], delimiter)
    titles = rows[:start]
    rows = _equally_long(rows[start:])
    width = len(rows[0].cells)
    used = [i for i in range(width) if any(row.cells[i] for row in rows)]
    header = _fit_header(header, rows[0], used)
    named = [i for i, name in enumerate(header) if name]
    used = sorted({*used, *named})
    if len(used) < width:
        rows = [Row(row.line, [row.cells[i] for i in used]) for row in rows]
    return Table([header[i] for i in used] if header else [], rows, titles, delimiter)


def with_units(table: Table) -> Table:
    """Where a row of units stands under the names, the header has both, as in "rtt [ms]"."""
    if len(table.titles) < 2 or len(table.header) < 2:
        return table
    names, units = (row.cells for row in table.titles[-2:])
    is_aligned = len(names) == len(units) and units == table.header and all(names)
    if not is_aligned or not any(map(_PLAINLY_A_UNIT.fullmatch, units)):
        return table
    return replace(table, header=list(map(_labelled, names, units)))


def _labelled(name: str, unit: str) -> str:
    unit = unit.strip("()[]")
    if unit in ("", "-") or name.endswith((f"[{unit}]", f"({unit})", f"_{unit}")):
        return name
    return f"{name} [{unit}]"


def find_delimiter(text: str) -> str:
    """Judged from the last lines, since titles come first."""
    declared = re.match(r'"?sep=([,;\t|])', text)
    if declared:
        return declared[1]
    tail = _QUOTED.sub("0", text)[-100_000:] if '"' in text else text[-100_000:]
    lines = [line.strip(" ") for line in tail.split("\n") if not _COMMENT.match(line)]
    lines = [line for line in lines if _HAS_VALUE.search(line)][-_LINES_JUDGED:] or [""]
    if re.fullmatch(r"[+-]?\d+(,\d+)?( +[+-]?\d+(,\d+)?)+", lines[-1]):
        return " "
    marks = [mark for mark in ";\t|, " if mark in lines[-1]]
    # A mark that few lines have is part of a note.
    usual = [mark for mark in marks if 2 * sum(mark in line for line in lines) > len(lines)]
    candidates = usual or marks
    return candidates[0] if candidates else ","


def split_rows(text: str, delimiter: str) -> Iterator[Row]:
    lines = enumerate(text.split("\n"), 1)
    for number, line in lines:
        if not line.strip() or _COMMENT.match(line):
            continue
        line = line.strip() if delimiter == " " else line
        try:
            cells = _cells(line + "\n", delimiter)
        except csv.Error:
            raise BadFile(
                f"has an overlong cell on line {number}. Write one value a cell."
            ) from None
        if cells[-1].endswith("\n"):  # a quoted cell goes on in the next line
            record = (part + "\n" for _, part in chain([(number, line)], lines))
            try:
                cells = next(
                    csv.reader(record, delimiter=delimiter, skipinitialspace=True, strict=True)
                )
            except csv.Error:
                raise BadFile(f"opens a quote on line {number} that is not closed.") from None
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield Row(number, cells)


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _numbers(row: Row) -> list[bool]:
    return [to_number(cell) is not None for cell in row.cells]


def _first_data_row(rows: list[Row]) -> int:
    """Rows of data have their numbers where the last such row has them."""
    last = next((row for row in reversed(rows) if any(_numbers(row))), None)
    if last is None:
        raise BadFile(
            f"holds no row of numbers; line {rows[0].line} starts {rows[0].cells[0][:40]!r}."
        )
    start, model = 0, _numbers(last)
    for index, row in enumerate(rows):
        numbers = _numbers(row)
        words = [bool(cell) and not number for cell, number in zip(row.cells, numbers, strict=True)]
        misplaced = any(word and wanted for word, wanted in zip(words, model, strict=False))
        if not any(numbers) or (row is not last and _numbers_the_columns(row, last)):
            start = index + 1
        elif not misplaced and numbers.index(True) == model.index(True):
            break
        elif any(words) and not numbers[0] and len(numbers) != len(model) and row is not last:
            start = index + 1  # a title with a number in it
        elif not any(words) or row is last:
            break
    return start


def _numbers_the_columns(row: Row, last: Row) -> bool:
    """As pandas does, above its index."""
    numbers = [cell for cell in row.cells if to_number(cell) is not None]
    above_an_index = row.cells[0] == "" and last.cells[0] != ""
    return above_an_index and numbers == [str(i) for i in range(len(numbers))]


def _commented_header(text: str, first: Row, delimiter: str) -> list[str]:
    """Names in the comment above the first row, as numpy.savetxt writes them."""
    above = text.split("\n", first.line)[: first.line - 1]
    line = next((line.strip() for line in reversed(above) if line.strip()), "")
    if not line.startswith(("#", "%")) or len(line) > 10_000:
        return []
    for candidate in (line[1:].strip(), line):  # "#" may itself name a column
        names = [name.strip() for name in _cells(candidate, delimiter)]
        prose = any(" " in re.sub(r" *[(\[].*", "", name) for name in names)
        if len(names) == len(first.cells) and all(names) and not prose:
            return [] if any(_numbers(Row(0, names))) else names
    return []


def _equally_long(rows: list[Row]) -> list[Row]:
    """A row may leave out cells at its end, where the others have only notes or nothing."""
    shortest = min(len(row.cells) for row in rows)
    longest = max(len(row.cells) for row in rows)
    if shortest == longest:
        return rows
    spare = (cell for row in rows for cell in row.cells[shortest:])
    if any(re.fullmatch(r"[-+.]*\d\S*", cell) for cell in spare):
        odd = next(row for row in rows if len(row.cells) != len(rows[0].cells))
        raise BadFile(
            f"has {len(rows[0].cells)} cells on line {rows[0].line} but {len(odd.cells)} on "
            f"line {odd.line}. Make all rows equally long, and start notes with #."
        )
    return [Row(row.line, row.cells + [""] * (longest - len(row.cells))) for row in rows]


def _fit_header(header: list[str], first: Row, used: list[int]) -> list[str]:
    """One name for each cell, or none if the line above the data was only a title."""
    width = len(first.cells)
    if len(header) == width or not header:
        return header
    if len(header) > width:
        # Names can be matched to cells only if those left over are empty or for notes.
        spare = re.fullmatch(r"(notes?|comments?|remarks?)?", "".join(header[width:]).lower())
        return header[:width] if spare else []
    if len(header) == width - 1 and to_number(first.cells[0]) is None and len(header) > 1:
        return ["", *header]  # R writes no name above the labels of rows
    rest = range(len(header), width)
    if all(index not in used or to_number(first.cells[index]) is None for index in rest):
        return header + [""] * len(rest)
    return []
