"""A measured link: how often its outages and its delays exceed a length."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lossyloop.channel.laws import MarkovLoss, Mask, bernoulli, gilbert_elliott
from lossyloop.plant.model import Array
from lossyloop.readers.logs.measured import Trace
from lossyloop.readers.logs.timing import one_way_delays
from lossyloop.reports.figures.intervals import Chart, Intervals, Mark, Row
from lossyloop.reports.figures.lettering import with_key
from lossyloop.reports.figures.style import BLUE, GREEN, ORANGE, Draw, panel_grid, set_scale
from lossyloop.study.analysis.fitting import LinkFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 200
_LONGEST_OF_A_LAW = 1000  # packets


class _Curve(NamedTuple):
    label: str | None
    x: Array
    y: Array
    colour: str = BLUE
    line: str = "o"


class _Tail(NamedTuple):
    x_label: str
    y_label: str
    curves: list[_Curve]  # the measured one first


def fit_figure(fitted: LinkFit) -> Draw:
    """It keeps a few hundred points, and not the log. Without either tail, it is the delivery."""
    tails = []
    laws = fitted.laws
    if isinstance(fitted.measured, Trace) and 0 < laws.delivered < laws.sent:
        tails.append(_outages(fitted, fitted.measured.pattern))
    if fitted.delay:
        tails.append(_delays(fitted))
    if tails:
        return partial(_figure, tails)
    mark = Mark(laws.delivered / laws.sent, *fitted.intervals["delivery"])
    return Intervals([Chart("Share of packets, with its 95% interval", [Row("delivered", [mark])])])


def _outages(fitted: LinkFit, delivered: Mask) -> _Tail:
    lengths = np.diff(np.flatnonzero(np.r_[True, delivered, True])) - 1
    lengths = np.sort(lengths[lengths > 0])
    seen = np.unique(lengths)
    counts = len(lengths) - np.searchsorted(lengths, seen)
    curves = [_Curve("measured", seen.astype(float), counts.astype(float))]
    laws = fitted.laws
    longest = min(int(seen[-1]) + 1, _LONGEST_OF_A_LAW)
    for label, law, colour in (
        ("independent losses", bernoulli(laws.delivered / laws.sent), ORANGE),
        ("Gilbert-Elliott", gilbert_elliott(**laws.gilbert_elliott), GREEN),
    ):
        expected = laws.sent * _outage_starts(law, longest)
        curves.append(_Curve(label, np.arange(1.0, longest + 1), expected, colour, "-"))
    return _Tail("Packets lost in a row", "Outages at least so long", curves)


def _outage_starts(law: MarkovLoss, longest: int) -> Array:
    """The chance that an outage of at least 1, 2, ... packets starts at a given packet."""
    return -np.diff(law.outage_chances(np.ones(longest + 1))[1:] @ law.stationary)


def _delays(fitted: LinkFit) -> _Tail:
    if fitted.histogram:
        delays, weights = np.transpose(fitted.histogram)
    else:
        assert fitted.timing is not None
        delays = one_way_delays(fitted.timing)[~np.isnan(fitted.timing.times)]
        weights = np.ones(len(delays))
    longest_first = np.argsort(-delays)
    shares = np.cumsum(weights[longest_first]) / weights.sum()
    shown = np.unique(np.geomspace(1, len(delays), _MOST_POINTS).round().astype(int)) - 1
    curve = _Curve("measured", 1e3 * delays[longest_first][shown], shares[shown])
    return _Tail("One-way delay [ms]", "Share of packets at least so late", [curve])


def _figure(tails: list[_Tail], width: float) -> Figure:
    figure = panel_grid(width, len(tails), 2.8)
    for axes, tail in zip(figure.axes, tails, strict=True):
        _draw(axes, tail)
    return with_key(figure)


def _draw(axes: Axes, tail: _Tail) -> None:
    for curve in tail.curves:
        axes.plot(curve.x, curve.y, curve.line, color=curve.colour, ms=3, label=curve.label)
    set_scale(axes, "x", 3.5)
    set_scale(axes, "y", 2.2, log=True)
    measured = tail.curves[0].y
    axes.set_ylim(measured[measured > 0].min() / 12, 2 * measured.max())
    axes.set(xlabel=tail.x_label, ylabel=tail.y_label)
