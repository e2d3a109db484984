"""The look that all figures share. matplotlib is slow to load, so it waits until one is drawn."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Literal, TypeAlias
from warnings import catch_warnings

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Draw: TypeAlias = Callable[[float], "Figure"]  # takes the width

# In inches. On a screen of 390 px, the narrow figure's smallest text is a little over 9 px high.
WIDE, NARROW = 9.0, 4.3
SMALL, USUAL = 8, 9  # points

# Okabe and Ito's colours, which stay distinct under each kind of colour blindness.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
VERMILION = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
BLACK = "#000000"
GREY = "#999999"
PALE = "#DDDDDD"
COLOURS = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, BLACK, GREY)
MARKERS = "osD^vPX*"

_LOGARITHMIC_RATIO = 30  # of the greatest value to the least
_INCHES_PER_TICK = 0.8  # along the horizontal axis
# The seconds from which a unit is used, its name, and its length.
_TIME_UNITS = ((432_000, "days", 86_400), (10_800, "h", 3600), (1800, "min", 60), (0, "s", 1))


@contextmanager
def our_style() -> Iterator[None]:
    """Whatever the user's own matplotlib settings are. Figures are made and saved inside it."""
    import matplotlib
    from cycler import cycler

    with matplotlib.rc_context(), catch_warnings(action="ignore"):
        matplotlib.rcdefaults()
        matplotlib.rc("axes", prop_cycle=cycler(color=COLOURS))
        matplotlib.rc("axes", titlesize=USUAL, titleweight="bold", titlelocation="left")
        matplotlib.rc("axes.spines", top=False, right=False)
        matplotlib.rc("font", size=USUAL)
        matplotlib.rc("text", parse_math=False)  # a name may hold a dollar sign
        matplotlib.rc("xtick", labelsize=SMALL)
        matplotlib.rc("ytick", labelsize=SMALL)
        matplotlib.rc("legend", frameon=False, fontsize=SMALL, borderpad=0, labelspacing=0.3)
        matplotlib.rc("legend", handlelength=1.5, handletextpad=0.5, columnspacing=1.2)
        matplotlib.rc("svg", fonttype="none", hashsalt="lossyloop")
        yield


def new_figure(width: float, height: float) -> Figure:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def grid_shape(width: float, panels: int) -> tuple[int, int]:
    """Rows and columns: up to three abreast, and on a phone above each other."""
    columns = 1 if width <= NARROW else min(panels, 3)
    return math.ceil(panels / columns), columns


def panel_grid(width: float, panels: int, height: float) -> Figure:
    """`height` is that of a panel."""
    rows, columns = grid_shape(width, panels)
    figure = new_figure(width, rows * height)
    for place in range(panels):
        figure.add_subplot(rows, columns, place + 1)
    return figure


def time_scale(longest: float, dt: float | None) -> tuple[str, float]:
    """The unit for times of up to so many steps, and the length of a step in it."""
    if not dt:
        return "steps", 1.0
    return next((unit, dt / size) for least, unit, size in _TIME_UNITS if longest * dt >= least)


def tick_text(value: float, _: float) -> str:
    """Whole, since a shared offset is easily missed, and a raised exponent is too small to read."""
    text = f"{value:.6g}" if abs(value) >= 1e6 else f"{value:z.9g}"
    return text.replace("-", "\N{MINUS SIGN}")


def spans_decades(values: ArrayLike) -> bool:
    finite = np.extract(np.isfinite(values), values)
    return bool(finite.size and 0 < _LOGARITHMIC_RATIO * finite.min() < finite.max())


def set_scale(axes: Axes, name: Literal["x", "y"], inches: float, *, log: bool = False) -> None:
    """With plain numbers at the ticks, and no more of them than fit along so many inches."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    axis = axes.xaxis if name == "x" else axes.yaxis
    ticks = max(int(inches / _INCHES_PER_TICK * (1 if name == "x" else 2.5)), 3)
    if log:
        axes.set(**{f"{name}scale": "log"})
        axis.set_major_locator(LogLocator(numticks=ticks + 1))
        axis.set_minor_locator(NullLocator())
    else:
        axis.set_major_locator(MaxNLocator(min(ticks, 9), steps=[1, 2, 5, 10]))
    axis.set_major_formatter(tick_text)
