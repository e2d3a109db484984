"""The slopes of a function at a point, and the search for a point at which it is zero."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lossyloop.plant.model import Array

# From rows of a state and its input to the rows' motion, which is zero at an equilibrium.
Motion = Callable[[Array], Array]

_STRIDES = 0.125 / 4.0 ** np.arange(13)  # as shares of each variable's size
_KINK = 1e-4
_AT_REST = 1e-5  # of the terms that should cancel: a point given to six digits passes
_NEWTON_STEPS = 30


class Tangent(NamedTuple):
    value: Array
    slopes: Array
    kinked: NDArray[np.bool_]  # for each variable, whether the function has no slope along it
    at_rest: bool


def tangent(motion: Motion, point: Array, sizes: Array) -> Tangent:
    """Central differences over many strides. Each slope takes the stride where it has settled."""
    count = len(point)
    sizes = np.where(point != 0, abs(point), sizes)
    strides = _STRIDES[:, None, None] * sizes[:, None]  # (stride, variable, 1)
    value = motion(point[None])[0]

    def one_sided(strides: Array) -> Array:
        rows = (point + strides * np.eye(count)).reshape(-1, count)
        return np.asarray((motion(rows).reshape(len(strides), count, -1) - value) / strides)

    forward, backward = one_sided(strides), one_sided(-strides)
    central = (forward + backward) / 2
    refined = central[1:] + (central[1:] - central[:-1]) / 15
    rounding = 1e-16 * abs(refined[1:]) / _STRIDES[2:, None, None]
    doubt = np.nan_to_num(abs(np.diff(refined, axis=0)) + rounding, nan=np.inf)
    slopes = np.take_along_axis(refined[1:], doubt.argmin(axis=0)[None], axis=0)[0]
    reach = sizes @ np.nan_to_num(abs(slopes) + _KINK * abs(np.nan_to_num(forward[0])))
    gap = np.maximum(abs(forward[-1] - slopes), abs(backward[-1] - slopes)) * sizes[:, None]
    kinked = ~(gap <= _KINK * (reach + abs(value))).all(axis=1)
    allowed = _AT_REST * (abs(point) @ np.nan_to_num(abs(slopes))) + 1e-12 * reach
    return Tangent(value, slopes.T, kinked, bool((abs(value) <= allowed).all()))


def nearby_rest(motion: Motion, point: Array, sizes: Array, free: slice) -> Array | None:
    """An equilibrium that differs from `point` only in the `free` variables, if one is found."""
    point = point.copy()
    for _ in range(_NEWTON_STEPS):
        found = tangent(motion, point, sizes)
        if not np.isfinite(found.slopes).all() or not np.isfinite(found.value).all():
            return None
        change = np.linalg.lstsq(found.slopes[:, free], found.value)[0]
        point[free] -= change
        point[abs(point) < 1e-12 * sizes] = 0.0
        if found.at_rest:
            return point
    return None
