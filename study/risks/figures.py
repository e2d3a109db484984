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
}


class Figure(NamedTuple):
    """Without a value, `low` and `high` are bounds."""

    value: float | None
    low: float
    high: float
    doubts: tuple[str, ...] = ()
