"""The first time that a run's state is beyond its limits."""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from lossyloop.plant.model import LinearPlant
from lossyloop.plant.signals import Signal


class Crossing(TypedDict):
    """As summary.json holds it."""

    state: str
    unit: str
    limit: float
    step: int
    seconds: float | None


def first_crossing(
    plant: LinearPlant, steps: Sequence[int] | np.ndarray, states: ArrayLike
) -> Crossing | None:
    """`states` has a row for each of `steps`."""
    if plant.limits is None:
        return None
    x = plant.padded(np.asarray(states))
    is_low, is_high = x < plant.limits.lower, x > plant.limits.upper
    is_beyond = is_low | is_high
    if not is_beyond.any():
        return None
    row, place = np.argwhere(is_beyond)[0]
    side = plant.limits.lower if is_low[row, place] else plant.limits.upper
    signal, step = plant.state_signals[place], int(steps[row])
    return Crossing(
        state=signal.name,
        unit=signal.unit,
        limit=float(side[place]),
        step=step,
        seconds=step * plant.dt if plant.dt else None,
    )


def crossing_text(crossing: Crossing) -> str:
    """A sentence, which starts with the user's name for the state."""
    signal = Signal(crossing["state"], crossing["unit"])
    limit = f"its limit of {signal.amount(crossing['limit'])}"
    if crossing["step"] == 0:
        return f"{signal.name} started beyond {limit}, at step 0."
    when = f"step {crossing['step']:,}"
    if crossing["seconds"] is not None:
        when = f"{crossing['seconds']:,.10g} s ({when})"
    return f"{signal.name} crossed {limit} at {when}."
