"""Fits text and keys into the room that a figure has for them. Lengths are in inches."""

from __future__ import annotations

import math
import textwrap
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

from lossyloop.reports.figures.style import SMALL, USUAL

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LINE = 0.15  # the height of a line of small text

_SAMPLE, _COLUMN_GAP = 2 * SMALL / 72, 1.2 * SMALL / 72  # in a key, as `our_style` sets them
_MARGIN = 0.1


def text_width(text: str, size: int = SMALL, *, bold: bool = False) -> float:
    return size / 72 * max(sum(_ems(each, bold) for each in line) for line in text.split("\n"))


@lru_cache(maxsize=4096)
def _ems(character: str, bold: bool) -> float:
    """With a little to spare, as hinting and a browser's own font both change it."""
    from matplotlib.font_manager import FontProperties, findfont, get_font

    if unicodedata.east_asian_width(character) in "WF":
        return 1.05
    font = get_font(findfont(FontProperties(weight="bold" if bold else "normal")))
    font.set_size(100, 72)
    return 1.03 * float(font.load_char(ord(character)).linearHoriAdvance) / 65536 / 100


def shortened(text: str, room: float, size: int = SMALL, *, bold: bool = False) -> str:
    """A text that is too long loses its middle."""
    whole = text = " ".join(text.split())
    kept = min(len(whole) // 2, 80)
    while kept > 1 and text_width(text, size, bold=bold) > room:
        kept -= 1
        text = f"{whole[:kept]}…{whole[-kept:]}"
    return text


def wrapped(text: str, room: float, size: int = SMALL, *, bold: bool = False) -> str:
    characters = len(text)
    lines = text
    while characters > 1 and text_width(lines, size, bold=bold) > room:
        characters = min(characters - 1, 160)
        lines = textwrap.fill(text, characters, break_on_hyphens=False)
    return lines


def title_text(text: str, room: float) -> str:
    return shortened(text, room, USUAL, bold=True)


class Key(NamedTuple):
    """A legend's entries, in as few rows as fit."""

    handles: list[Any]
    labels: list[str]
    columns: int

    @classmethod
    def of(cls, panels: Sequence[Axes], room: float) -> Key:
        entries: dict[str, Any] = {}
        for axes in panels:
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
                entries.setdefault(wrapped(label, room - _SAMPLE), handle)
        handles, labels = list(entries.values()), list(entries)
        keys = (cls(handles, labels, columns) for columns in range(len(labels), 1, -1))
        return next((key for key in keys if key.width <= room), cls(handles, labels, 1))

    @property
    def width(self) -> float:
        widths = [max(map(text_width, column), default=0) for column in self._by_column()]
        return sum(widths) + self.columns * (_SAMPLE + _COLUMN_GAP) - _COLUMN_GAP

    @property
    def height(self) -> float:
        lines = (sum(label.count("\n") + 1 for label in column) for column in self._by_column())
        return LINE * max(lines)

    def _by_column(self) -> list[list[str]]:
        """As matplotlib fills them: the first columns are the longer."""
        rest, columns = self.labels, []
        for left in range(self.columns, 0, -1):
            rows = math.ceil(len(rest) / left)
            columns.append(rest[:rows])
            rest = rest[rows:]
        return columns


def with_key(figure: Figure) -> Figure:
    """One key for all panels, below them. The figure grows, so that they keep their size."""
    key = Key.of(figure.axes, figure.get_figwidth() - 2 * _MARGIN)
    if key.labels:
        figure.legend(key.handles, key.labels, loc="outside lower center", ncols=key.columns)
        figure.set_figheight(figure.get_figheight() + key.height + _MARGIN)
    return figure
