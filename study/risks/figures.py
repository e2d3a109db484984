"""An estimate with its interval, or bounds with the reasons why there is no estimate."""

from typing import NamedTuple

TAIL = 0.025  # on each side of an interval


class Figure(NamedTuple):
    """Without a value, `low` and `high` are bounds, and the diagnostics say why."""

    value: float | None
    low: float
    high: float
    diagnostics: tuple[str, ...] = ()


def spanning(first: Figure, second: Figure) -> Figure:
    """Bounds that hold whichever rounding of the delays is the true one."""
    diagnostics = tuple(dict.fromkeys(("rounding", *first.diagnostics, *second.diagnostics)))
    return Figure(None, min(first.low, second.low), max(first.high, second.high), diagnostics)


def reconciled(mean: Figure, chance: Figure, mission: int) -> tuple[Figure, Figure]:
    """Bounds on the mean steps to failure and on the chance within a mission, each from the other.

    By Markov's inequality, mission (1 - chance) <= mean.
    """
    if mean.value is None:
        mean = mean._replace(low=min(max(mean.low, mission * (1 - chance.high)), mean.high))
    if chance.value is None:
        low = max(chance.low, 1 - mean.high / mission)
        chance = chance._replace(low=low, high=max(chance.high, low))
    return mean, chance
