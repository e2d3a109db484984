"""Tables in text, as spreadsheets and scripts save them."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lossyloop.readers.matrices import NUMBER, Array
from lossyloop.readers.phrases import listed
from lossyloop.readers.text import BadFile, blocks_of

Cells = NDArray[Any]  # of strings, at 16 bytes each
TIME_OF_DAY = re.compile(r"(?<![\d:])(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)(?![\d:])", re.ASCII)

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
_TEXT = np.dtypes.StringDType()


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True, eq=False)
class Table:
    header: list[str]  # empty if there is none
    columns: list[Cells]
    lines: NDArray[np.int32]  # of the rows
    titles: list[Row]  # the rows above the data, with the header as the last
    delimiter: str
    filled: list[bool]  # whether every row reaches the column
    short: NDArray[np.bool_]  # the rows with fewer cells than most
    unevenness: str  # as a BadFile's text, if some rows lack cells in which others have numbers

    @cached_property
    def rows(self) -> list[Row]:
        cells = zip(self.lines.tolist(), *(each.tolist() for each in self.columns), strict=True)
        return [Row(line, row) for line, *row in cells]


class _Block(NamedTuple):
    lines: NDArray[np.int32]
    widths: NDArray[np.int32]
    columns: list[Cells]  # with empty cells where a row is short


def to_number(cell: str) -> float | None:
    plain = cell.replace(",", ".", 1)
    return float(plain) if NUMBER.fullmatch(plain) else _TRUTHS.get(cell.lower())


def require_clear_marks(numbers: list[tuple[str, int]], delimiter: str) -> None:
    """Refuses a point or comma that may group thousands. `numbers` are (cell, line)."""
    marked: dict[str, list[tuple[str, int]]] = {}
    for cell, line in numbers:
        for mark in ".,":
            if mark in cell:
                marked.setdefault(mark, []).append((cell, line))
    examples = [f"{cells[-1][0]!r} on line {cells[-1][1]}" for cells in marked.values()]
    if len(marked) == 2:
        raise BadFile(f"has both {listed(examples)}. Use one decimal mark, and none for thousands.")
    # Where semicolons part the cells, points usually group thousands; elsewhere, commas may.
    doubtful = marked.get("." if delimiter == ";" else ",", [])
    if doubtful and all(_MAY_BE_THOUSANDS.fullmatch(cell) for cell, _ in doubtful):
        raise BadFile(
            f"has {examples[0]}, whose mark may be for decimals or for thousands. "
            "Remove marks for thousands, or write a fourth decimal."
        )


def numbers_in(table: Table, kept: list[int], delimiter: str, *, finite: bool = False) -> Array:
    """The kept columns as (row, column). Every cell must hold a number."""
    cells = [(row.cells[index], row.line) for row in table.rows for index in kept]
    numbers = [to_number(cell) for cell, _ in cells]
    for number, (cell, line) in zip(numbers, cells, strict=True):
        if number is None or (finite and not np.isfinite(number)):
            raise BadFile(f"has {cell[:40]!r} on line {line}, where a number is needed.")
    require_clear_marks(cells, delimiter)
    return np.array(numbers, float).reshape(len(table.rows), len(kept))


def parse_table(text: str, delimiter: str | None = None, *, ragged: bool = False) -> Table:
    """Drops comments, titles, empty rows, and columns with neither a name nor a value.

    A row may leave out cells at its end where the others have only notes, or any if `ragged`.
    """
    delimiter = delimiter or find_delimiter(text)
    pieces = blocks_of(text)
    head, rows = "", list[Row]()
    while not rows and (piece := next(pieces, "")):
        rows = list(split_rows(piece, delimiter, head.count("\n") + 1))
        head += piece
    if not rows:
        raise BadFile("is empty. Give it rows of numbers.")
    start = _first_data_row(rows)
    header = rows[start - 1].cells if start else _commented_header(head, rows[0], delimiter)
    blocks = [_padded(rows[start:]), *_blocks(pieces, delimiter, head.count("\n") + 1)]
    lines, widths, columns = _joined(blocks)
    unevenness = _unevenness(lines, widths, columns)
    if unevenness and not ragged:
        raise BadFile(unevenness)
    first = [column[0] for column in columns]
    used = [index for index, column in enumerate(columns) if (column != "").any()]
    header = _fit_header(header, first, used) or (
        _leading_names(header, columns, delimiter) if ragged else []
    )
    used = sorted({*used, *(index for index, name in enumerate(header) if name)})
    return Table(
        header=[header[index] for index in used] if header else [],
        columns=[columns[index] for index in used],
        lines=lines,
        titles=rows[:start],
        delimiter=delimiter,
        filled=[index < widths.min() for index in used],
        short=widths < np.median(widths),
        unevenness=unevenness,
    )


def _blocks(pieces: Iterator[str], delimiter: str, line: int) -> Iterator[_Block]:
    for piece in pieces:
        count = piece.count("\n")
        if columns := _plain_columns(piece, delimiter):
            lines = np.arange(line, line + count, dtype=np.int32)
            yield _Block(lines, np.full(count, len(columns), np.int32), columns)
        elif rows := list(split_rows(piece, delimiter, line)):
            yield _padded(rows)
        line += count


def _plain_columns(piece: str, delimiter: str) -> list[Cells]:
    """A shortcut for even rows with no quotes, comments or empty first cells. Otherwise none."""
    if any(mark in piece for mark in ('"', "#", "%", "`", "sep=")) or not piece.endswith("\n"):
        return []
    if delimiter == " ":
        piece = re.sub("  +", " ", piece).replace(" \n", "\n").replace("\n ", "\n").lstrip(" ")
    lines = piece[:-1].split("\n")
    counts = {line.count(delimiter) for line in lines}
    if len(counts) > 1:
        return []
    width, cells = counts.pop() + 1, delimiter.join(lines).split(delimiter)
    columns = [np.strings.strip(np.array(cells[index::width], _TEXT)) for index in range(width)]
    return columns if (columns[0] != "").all() else []


def _padded(rows: list[Row]) -> _Block:
    lines = np.array([row.line for row in rows], np.int32)
    widths = np.array([len(row.cells) for row in rows], np.int32)
    columns = zip_longest(*(row.cells for row in rows), fillvalue="")
    return _Block(lines, widths, [np.array(column, _TEXT) for column in columns])


def _joined(blocks: list[_Block]) -> _Block:
    """Empties the blocks as it goes, so that no more than a column is held twice."""
    columns = []
    while any(block.columns for block in blocks):
        parts = [
            block.columns.pop(0) if block.columns else np.zeros(len(block.lines), _TEXT)
            for block in blocks
        ]
        columns.append(np.concatenate(parts))
    lines = np.concatenate([block.lines for block in blocks])
    return _Block(lines, np.concatenate([block.widths for block in blocks]), columns)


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
    """The delimiter of the last lines, since the first ones may be titles."""
    declared = re.match(r'"?sep=([,;\t|])', text)
    if declared:
        return declared[1]
    tail = _QUOTED.sub("0", text[-1_000_000:])[-100_000:]
    lines = [line.strip(" ") for line in tail.split("\n") if not _COMMENT.match(line)]
    lines = [line for line in lines if _HAS_VALUE.search(line)][-_LINES_JUDGED:] or [""]
    if re.fullmatch(r"[+-]?\d+(,\d+)?( +[+-]?\d+(,\d+)?)+", lines[-1]):
        return " "
    marks = [mark for mark in ";\t|, " if mark in lines[-1]]
    # A mark that few lines have is part of a note.
    usual = [mark for mark in marks if 2 * sum(mark in line for line in lines) > len(lines)]
    candidates = usual or marks
    return candidates[0] if candidates else ","


def split_rows(text: str, delimiter: str, first_line: int = 1) -> Iterator[Row]:
    lines = enumerate(text.split("\n"), first_line)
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
    """The index of the first row that has numbers in the same columns as the last one."""
    last = next((row for row in reversed(rows) if any(_numbers(row))), None)
    last = last or next(filter(_is_stamped, reversed(rows)), None)
    if last is None:
        raise BadFile(
            f"holds no row of numbers; line {rows[0].line} starts {rows[0].cells[0][:40]!r}."
        )
    start, model = 0, _numbers(last)
    for index, row in enumerate(rows):
        numbers = _numbers(row)
        words = [bool(cell) and not number for cell, number in zip(row.cells, numbers, strict=True)]
        misplaced = any(word and wanted for word, wanted in zip(words, model, strict=False))
        if _is_stamped(row) and _is_stamped(last):
            break  # it may have no other value
        if not any(numbers) or (row is not last and _numbers_the_columns(row, last)):
            start = index + 1
        elif not misplaced and any(model) and numbers.index(True) == model.index(True):
            break
        elif any(words) and not numbers[0] and len(numbers) != len(model) and row is not last:
            start = index + 1  # a title with a number in it
        elif not any(words) or row is last:
            break
    return start


def _is_stamped(row: Row) -> bool:
    first = row.cells[0]
    return len(row.cells) > 1 and first[:1].isdigit() and bool(TIME_OF_DAY.search(first))


def _numbers_the_columns(row: Row, last: Row) -> bool:
    """Whether the row is a header of 0, 1, 2, ..., as pandas writes it."""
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


def _unevenness(lines: NDArray[np.int32], widths: NDArray[np.int32], columns: list[Cells]) -> str:
    spare = chain.from_iterable(column[column != ""] for column in columns[widths.min() :])
    if not any(re.fullmatch(r"[-+.]*\d\S*", cell) for cell in spare):
        return ""
    odd = np.argmax(widths != widths[0])
    return (
        f"has {widths[0]} cells on line {lines[0]} but {widths[odd]} on line {lines[odd]}. "
        "Make all rows equally long, and start notes with #."
    )


def _leading_names(header: list[str], columns: list[Cells], delimiter: str) -> list[str]:
    """A header that names only the first columns, unless the spare cells may stand elsewhere."""
    spare = len(columns) - len(header)
    if spare < 1 or len(header) < 2:
        return []
    may_be_row_labels = spare == 1 and columns[0][:2].tolist() in (["0", "1"], ["1", "2"])
    after_names = columns[len(header)][:_LINES_JUDGED]
    may_be_decimals = delimiter == "," and all(
        cell.isdigit() for cell in (*columns[len(header) - 1][:_LINES_JUDGED], *after_names) if cell
    )
    return [] if may_be_row_labels or may_be_decimals else header + [""] * spare


def _fit_header(header: list[str], first: list[str], used: list[int]) -> list[str]:
    """One name for each cell, or none if the line above the data was only a title."""
    width = len(first)
    if len(header) == width or not header:
        return header
    if len(header) > width:
        # Names can be matched to cells only if those left over are empty or for notes.
        spare = re.fullmatch(r"(notes?|comments?|remarks?)?", "".join(header[width:]).lower())
        return header[:width] if spare else []
    if len(header) == width - 1 and to_number(first[0]) is None and len(header) > 1:
        return ["", *header]  # R writes no name above the labels of rows
    rest = range(len(header), width)
    if all(index not in used or to_number(first[index]) is None for index in rest):
        return header + [""] * len(rest)
    return []
