"""A few delays with weights that stand for a whole law of delay. Times are in steps."""

import math
from typing import NamedTuple

import numpy as np

from lossyloop.channel.distribution import Distribution
from lossyloop.controller.stability.jump_system import NoFigure
from lossyloop.plant.model import Array

_MOST_NODES = 32


class Node(NamedTuple):
    time: float
    chance: float
    # Two delays that one node stands for are not equal: the first is shorter by this on average,
    # counting 0 where it is longer. Without it, the mean of min(t, t') would converge slowly.
    gap: float = 0.0


def nodes_needed(poles: Array, width: float, least: int) -> int:
    """To average products of two modes over a range of that width. `poles` are per step."""
    lasting = poles[poles.real * width > -30]
    turning = float(abs(lasting.imag).max(initial=0)) * width
    if turning > _MOST_NODES - least:
        raise NoFigure("the plant oscillates too fast within the jitter")
    decaying = 2 * math.sqrt(float(abs(poles.real).max()) * width)
    return min(least + int(turning + decaying), _MOST_NODES)


def gauss_nodes(law: Distribution, count: int) -> list[Node]:
    """The Gauss rule of a law, from Lanczos's recurrence (Golub and Welsch, 1969)."""
    from scipy.linalg import eigh_tridiagonal

    if len(law.values) <= 2 * count:
        return list(map(Node, law.values.tolist(), law.chances.tolist()))
    width = law.longest - law.shortest
    points = (law.values - law.shortest) / width
    vector, earlier = np.sqrt(law.chances), np.zeros(len(points))
    diagonal, beside = [], [0.0]
    for _ in range(count):
        diagonal.append(float(points @ vector**2))
        following = (points - diagonal[-1]) * vector - beside[-1] * earlier
        beside.append(float(np.linalg.norm(following)))
        vector, earlier = following / beside[-1], vector
    roots, vectors = eigh_tridiagonal(diagonal, beside[1:-1])
    times, chances = law.shortest + width * np.clip(roots, 0, 1), vectors[0] ** 2
    spacing = np.gradient(times)
    missed = _mean_gap(law.values, law.chances) - _mean_gap(times, chances)
    gaps = spacing * max(missed, 0) / (chances**2 @ spacing)
    return list(map(Node, times.tolist(), chances.tolist(), gaps.tolist()))


def _mean_gap(times: Array, chances: Array) -> float:
    """E max(t' - t, 0) for two independent draws."""
    within = np.cumsum(chances)[:-1]
    return float(within * (1 - within) @ np.diff(times))
