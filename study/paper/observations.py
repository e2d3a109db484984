"""The paper's seven numbered observations, each judged from simulated points.

`reports/reproduction_text.py` states them, in the same order.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence

from msgspec import Struct

_PROTOCOLS = ("tp1", "tp2")
_DELIVERIES = (0.1, 0.5, 0.9)
_VARIANCES = (0.1, 1, 10)
_CASES = list(itertools.product(_PROTOCOLS, _DELIVERIES, _VARIANCES))


class Point(Struct):
    """One of a figure of the paper. The fields are keys of `reproduce --json`."""

    figure: str
    quantity: str
    controller: str
    protocol: str
    channel: str
    p: float
    noise_variance: float
    mu: float
    published: float
    ours: float = math.nan
    stderr: float = math.nan


def judge(points: Iterable[Point]) -> list[list[list[bool]]]:
    """For each observation and each of its parts, whether it held in each case."""
    table = {(p.quantity, p.controller, p.protocol, p.p, p.noise_variance): p for p in points}

    def reader(quantity: str, controller: str = "sparse") -> Callable[[str, float, float], float]:
        return lambda protocol, p, variance: table[quantity, controller, protocol, p, variance].ours

    bound = reader("mean_square_bound")
    energy = reader("actuator_energy")
    null = reader("null_control_percent")
    spc_excess = reader("cost_excess_percent", "spc")
    mpc_excess = reader("cost_excess_percent", "mpc")

    def gap_stderr(p: float, variance: float) -> float:
        both = (table["mean_square_bound", "sparse", t, p, variance] for t in _PROTOCOLS)
        return math.hypot(*(point.stderr for point in both))

    def gap(p: float, variance: float) -> float:
        return bound("tp1", p, variance) - bound("tp2", p, variance)

    def peaks_at(protocol: str, delivery: float) -> list[bool]:
        return [
            max(_DELIVERIES, key=lambda p: spc_excess(protocol, p, v)) == delivery
            for v in _VARIANCES
        ]

    bound_gain = [
        [_rising([gap(p, v) for v in _VARIANCES]) for p in _DELIVERIES],
        [_rising([-gap(p, v) for p in _DELIVERIES]) for v in _VARIANCES],
        [abs(gap(0.9, v)) <= 2 * gap_stderr(0.9, v) for v in _VARIANCES],
    ]
    energy_trend = [
        [_rising([-energy(t, p, 0.1) for p in _DELIVERIES]) for t in _PROTOCOLS],
        [_rising([energy(t, p, 10) for p in _DELIVERIES]) for t in _PROTOCOLS],
    ]
    sparsity = [
        [6.5 <= null(*case) < 20 for case in _CASES],
        [_rising([-null(t, p, v) for p in _DELIVERIES]) for t in _PROTOCOLS for v in _VARIANCES],
    ]
    beat_mpc = [
        [mpc_excess(*case) > 0 for case in _CASES],
        [mpc_excess(*case) > spc_excess(*case) for case in _CASES],
    ]
    beats_spc = [[spc_excess(*case) > 0 for case in _CASES if case != ("tp1", 0.1, 0.1)]]
    tp1_peak, tp2_peak = [peaks_at("tp1", 0.5)], [peaks_at("tp2", 0.1)]
    return [bound_gain, energy_trend, sparsity, beat_mpc, beats_spc, tp1_peak, tp2_peak]


def _rising(values: Sequence[float]) -> bool:
    return all(a < b for a, b in itertools.pairwise(values))
