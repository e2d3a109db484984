"""Panels above each other on one axis of time, each under its title and its key."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from lossyloop.reports.figures.lettering import LINE, Key, text_width, title_text
from lossyloop.reports.figures.style import BLACK, USUAL, new_figure, set_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LIMIT_STYLE: dict[str, Any] = {"color": BLACK, "linestyle": "--", "linewidth": 0.8}

# In inches. The places are worked out here, since an automatic layout would double the time.
SIGNAL_HEIGHT = 0.9
_LEAST_LEFT, _RIGHT, _BOTTOM = 0.45, 0.25, 0.45
_GAP, _TITLE, _PAD = 0.1, 0.17, 0.03
_TICKS = 0.13  # between an axis and its labels, and beyond them
_TALLEST_SHEET = 12.0  # at the wide figure's width, so much fits on A4
_PANELS_PER_TIME_AXIS = 5


class Panel(NamedTuple):
    title: str
    draw: Callable[[Axes], None]
    height: float = SIGNAL_HEIGHT


@dataclass(frozen=True)
class Stack:
    panels: list[Panel]
    times: tuple[float, float]
    time_label: str

    def sheets(self) -> list[Stack]:
        """The same panels, in parts that each fit on a sheet of paper."""
        parts: list[list[Panel]] = [[]]
        for panel in self.panels:
            height = sum(each.height + _TITLE + _GAP for each in (*parts[-1], panel))
            if parts[-1] and height > _TALLEST_SHEET:
                parts.append([])
            parts[-1].append(panel)
        return [replace(self, panels=part) for part in parts]

    def __call__(self, width: float) -> Figure:
        figure = new_figure(width, 1)
        figure.set_layout_engine(None)
        for panel in self.panels:
            axes = figure.add_axes((0, 0, 1, 1))
            axes.tick_params(length=2.5, labelbottom=False)
            set_scale(axes, "y", 1.6)
            panel.draw(axes)
            axes.set_xlim(self.times)
        figure.axes[-1].set_xlabel(self.time_label)
        return self.arranged(figure, width)

    def arranged(self, figure: Figure, width: float) -> Figure:
        """The figure of this stack at another width, which is quicker than making it anew.

        Some panels repeat the time, so that it is never far to look.
        """
        left = max(_LEAST_LEFT, *(_tick_labels_width(axes) + _TICKS for axes in figure.axes))
        room = width - left - _RIGHT
        depth, bottoms = 0.0, []
        for number, (panel, axes) in enumerate(zip(self.panels, figure.axes, strict=True), 1):
            depth += _GAP + _add_heading(axes, panel, room) + panel.height
            bottoms.append(depth)
            set_scale(axes, "x", room)
            if number % _PANELS_PER_TIME_AXIS == 0 or number == len(self.panels):
                axes.tick_params(labelbottom=True)
                depth += LINE
        height = bottoms[-1] + _BOTTOM
        figure.set_size_inches(width, height)
        for panel, axes, bottom in zip(self.panels, figure.axes, bottoms, strict=True):
            box = (left / width, 1 - bottom / height, room / width, panel.height / height)
            axes.set_position(box)
        return figure


def _tick_labels_width(axes: Axes) -> float:
    labels = axes.yaxis.get_major_formatter().format_ticks(list(axes.get_yticks()))
    return max(map(text_width, labels), default=0.0)


def _add_heading(axes: Axes, panel: Panel, room: float) -> float:
    """The key goes beside the title, or else below it. Gives the height of both."""
    title, key = title_text(panel.title, room), Key.of([axes], room)
    is_beside = text_width(title, USUAL, bold=True) + 2 * _GAP + key.width <= room
    below = 0.0 if is_beside and key.height <= LINE else key.height
    axes.set_title(title, y=1, pad=72 * (below + 2 * _PAD))
    if key.labels:
        axes.legend(
            key.handles,
            key.labels,
            loc="lower left" if below else "lower right",
            bbox_to_anchor=(0 if below else 1, 1 + _PAD / panel.height),
            ncols=key.columns,
            borderaxespad=0,
        )
    return _TITLE + below
