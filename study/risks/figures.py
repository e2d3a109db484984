"""An estimate with its interval, or bounds with the reasons why there is no estimate."""

from typing import NamedTuple

TAIL = 0.025  # on each side of an interval

DOUBTS = {
    "unsettled": "the loop had not settled within the steps that were simulated",
    "no_failure": "no lasting way to fail was found",
    "trend": "the rate of failure was still changing",
    "scatter": "the replicas disagree",
    "contradicted": "plain sampling failed more often than splitting allows",
    "unsplit": "only plain sampling was done",
    "rounding": "it may be far worse if delays are rounded the other way",
}
# What leaves a loop unsettled, where the model tells.
OBSTACLES = {
    "slow_mode": "a slow mode goes on moving the loop after the steps that were simulated",
    "schedule": "the setpoint changes after the steps that were simulated",
    "slow_link": "the link has bad spells that outlast the steps that were simulated",
}


class Figure(NamedTuple):
    """Without a value, `low` and `high` are bounds."""

    value: float | None
    low: float
    high: float
    doubts: tuple[str, ...] = ()


def spanning(first: Figure, second: Figure) -> Figure:
    """Bounds that hold whichever rounding of the delays is the true one."""
    doubts = tuple(dict.fromkeys(("rounding", *first.doubts, *second.doubts)))
    return Figure(None, min(first.low, second.low), max(first.high, second.high), doubts)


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
