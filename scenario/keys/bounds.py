"""The bounds of the inputs and the limits of the states, either side of which may be open."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np

from lossyloop.plant.model import Array
from lossyloop.plant.signals import Signal
from lossyloop.readers.matrices import LARGEST_NUMBER
from lossyloop.scenario.keys.matrix import MatrixRule, MatrixValue
from lossyloop.scenario.place import Place

Bound = Annotated[MatrixValue, MatrixRule(may_be_infinite=True)]


def resolve_range(
    place: Place,
    letter: str,
    stated: tuple[MatrixValue | None, MatrixValue | None],
    signals: Sequence[Signal],
    each: str,
) -> tuple[Array, Array]:
    """From the keys u_min and u_max, or x_min and x_max. The lower defaults to minus the upper."""
    lower_place, upper_place = place.at(f"{letter}_min"), place.at(f"{letter}_max")
    stated_lower, stated_upper = stated
    upper = np.full(len(signals), np.inf)
    if stated_upper is not None:
        sides = ", which it bounds on both sides" if stated_lower is None else ""
        upper = stated_upper.vector(upper_place, len(signals), each + sides)
    if stated_lower is None:
        if upper.min() < 1 / LARGEST_NUMBER:
            raise upper_place.error(
                f"holds {upper.min():g}, but every bound must be above 0, unless "
                f"{lower_place.name} is given too."
            )
        return -upper, upper
    lower = stated_lower.vector(lower_place, len(signals), each)
    for signal, least, most in zip(signals, lower, upper, strict=True):
        if not most - least >= 1 / LARGEST_NUMBER:
            raise lower_place.error(
                f"is {least:g} for {signal.name}, but must be below {upper_place.name}, {most:g}."
            )
    return lower, upper
