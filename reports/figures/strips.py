"""A panel of what befell each link in each step, with a row for each link."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from lossyloop.plant.model import Array
from lossyloop.reports.figures.lettering import shortened
from lossyloop.reports.figures.stack import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Counts = Mapping[str, Array]  # for each outcome, the steps of each bin that met it

_ONE_ROW, _EACH_ROW, _LONGEST_NAME = 0.3, 0.19, 1.2  # inches


def strip_panel(
    title: str, links: Mapping[str, Counts], colours: Sequence[str], times: Array
) -> Panel:
    """`times` are the bins' edges, and `colours` go by the order of the outcomes."""
    height = max(_ONE_ROW, _EACH_ROW * len(links))
    return Panel(title, partial(_draw, links=links, colours=colours, times=times), height)


def _draw(axes: Axes, links: Mapping[str, Counts], colours: Sequence[str], times: Array) -> None:
    """Each bin is split by the shares of its steps. The key counts those of all links."""
    has_several = len(links) > 1
    thickness = 0.8 if has_several else 1.0
    for row, counts in enumerate(links.values()):
        steps = sum(counts.values())
        below = np.full(len(times), row + thickness / 2)
        for (outcome, count), colour in zip(counts.items(), colours, strict=False):
            total = sum(each[outcome].sum() for each in links.values() if outcome in each)
            shares = thickness * count / steps
            above = below - np.append(shares, shares[-1])
            if count.any():
                axes.fill_between(
                    times,
                    below,
                    above,
                    step="post",
                    linewidth=0,
                    color=colour,
                    label=f"{outcome}: {total:,.0f}",
                    rasterized=has_several,  # or the outlines of many would take megabytes
                )
            below = above
    names = [shortened(name, _LONGEST_NAME) for name in links if name]
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(links) - 0.5, -0.5)
    axes.tick_params(left=False)
    axes.spines["left"].set_visible(False)
