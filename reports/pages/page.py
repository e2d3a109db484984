"""A result as a page: its answer, its warnings, what it is about, then tables and figures.

It is plain data, and no figure is drawn until the page is written or shown. Every piece of text is
escaped on its way in.
"""

import re
from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple

from lossyloop.reports.figures.style import Draw
from lossyloop.reports.wording import Facts

# In characters:
_LONG_CELL = 24  # from here on, a cell may break anywhere
_LONG_COLUMN, _COLUMN_GAP = 12, 2  # the least that a column of such cells takes, and its padding
_ON_A_PHONE, _ON_PAPER = 40, 114  # the widest tables that fit
_PRINTED_LISTING, _LONGEST_SCENARIO = 6000, 100_000
_WITH_EXPONENT = re.compile(r"-?\d[\d.]*e-\d+")  # which a browser would break at the minus


class Picture(NamedTuple):
    name: str  # of its files
    description: str
    draw: Draw


Block = str | Picture  # HTML, or a figure


class Page:
    def __init__(self, title: str, answer: str, *, good: bool) -> None:
        self.title = title
        self.summary: list[Block] = []  # all that a notebook shows
        self.details: list[Block] = []
        self._blocks = self.summary
        self._warned = {answer}
        self.text(answer, good=good)

    def start_details(self) -> None:
        self._blocks = self.details

    @property
    def pictures(self) -> list[Picture]:
        return [each for each in (*self.summary, *self.details) if isinstance(each, Picture)]

    def heading(self, text: str) -> None:
        self._blocks.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str, *, good: bool | None = None) -> None:
        style = {None: "", True: ' class="good"', False: ' class="bad"'}[good]
        if text:
            self._blocks.append(f"<p{style}>{escape(text)}</p>")

    def warn(self, *texts: str) -> None:
        """Each is said once."""
        for text in texts:
            if text and text not in self._warned:
                self._warned.add(text)
                self._blocks.append(f'<p class="warning">{escape(text)}</p>')

    def about(self, facts: Facts) -> None:
        entries = (f"<dt>{escape(name)}</dt><dd>{escape(value)}</dd>" for name, value in facts)
        self._blocks.append(f"<dl>{''.join(entries)}</dl>")

    def code(self, text: str) -> None:
        self._blocks.append(f"<pre>{escape(text)}</pre>")

    def listing(self, label: str, text: str) -> None:
        style = ' class="brief"' if len(text) < _PRINTED_LISTING else ""
        summary = f"<summary>{escape(label)}</summary>"
        self._blocks.append(f"<details{style}>{summary}<pre>{escape(text)}</pre></details>")

    def scenario(self, toml: str) -> None:
        is_short = len(toml) < _LONGEST_SCENARIO
        self.listing("Scenario", toml if is_short else "It is long: see scenario.toml.")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        self._blocks.append(_table(header, list(rows)))

    def figure(self, name: str, description: str, draw: Draw) -> None:
        self._blocks.append(Picture(name, description, draw))


def _table(header: Sequence[str], rows: list[Sequence[str]]) -> str:
    def line(row: Sequence[str]) -> str:
        names = header or [""] * len(row)
        return f"<tr>{''.join(map(_cell, row, names))}</tr>"

    head = "".join(f"<th>{escape(name)}</th>" for name in header)
    content = f"<thead><tr>{head}</tr></thead>" if header else ""
    content += f"<tbody>{''.join(map(line, rows))}</tbody>"
    width = sum(_least_width(name, cells) for name, *cells in zip(header, *rows, strict=False))
    classes = "table" + " wide" * (width > _ON_A_PHONE) + " very-wide" * (width > _ON_PAPER)
    return f'<div class="{classes}"><table>{content}</table></div>'


def _cell(text: str, column: str) -> str:
    style = ' class="long"' if len(text) >= _LONG_CELL else ""
    name = f' data-column="{escape(column)}"' if column else ""
    unbroken = _WITH_EXPONENT.sub(r'<span class="number">\g<0></span>', escape(text))
    return f"<td{name}{style}>{unbroken}</td>"


def _least_width(name: str, cells: list[str]) -> int:
    """That of a column whose texts break at each space."""
    short = [text for text in cells if len(text) < _LONG_CELL]
    longest_word = max(map(len, " ".join([name, *short]).split()), default=0)
    return max(longest_word, _LONG_COLUMN * (len(short) < len(cells))) + _COLUMN_GAP
