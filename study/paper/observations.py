"""The paper's seven numbered observations, each judged from simulated points.

One holds only if it holds in every case that it covers. The evidence counts the cases.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

Point = dict[str, Any]

_PROTOCOLS = ("tp1", "tp2")
_DELIVERIES = (0.1, 0.5, 0.9)
_VARIANCES = (0.1, 1, 10)
_CASES = list(itertools.product(_PROTOCOLS, _DELIVERIES, _VARIANCES))


def judge(points: Iterable[Point]) -> list[dict[str, Any]]:
    table = {
        tuple(p[key] for key in ("quantity", "controller", "protocol", "p", "noise_variance")): p
        for p in points
    }

    def reader(
        quantity: str, controller: str = "sparse", column: str = "ours"
    ) -> Callable[..., float]:
        return lambda *case: float(table[quantity, controller, *case][column])

    bound = reader("mean_square_bound")
    bound_error = reader("mean_square_bound", column="stderr")
    energy = reader("actuator_energy")
    null = reader("null_control_percent")
    spc_excess = reader("cost_excess_percent", "spc")
    mpc_excess = reader("cost_excess_percent", "mpc")

    def gap(p: float, variance: float) -> float:
        return bound("tp1", p, variance) - bound("tp2", p, variance)

    def peaks_at(protocol: str, delivery: float) -> list[bool]:
        return [
            max(_DELIVERIES, key=lambda p: spc_excess(protocol, p, v)) == delivery
            for v in _VARIANCES
        ]

    nulls = [null(*case) for case in _CASES]
    claims = {
        "TP2's gain over TP1 in the mean-square bound grows with noise and loss, "
        "and vanishes on a good link": {
            "grows with noise": [_rising([gap(p, v) for v in _VARIANCES]) for p in _DELIVERIES],
            "grows with loss": [_rising([-gap(p, v) for p in _DELIVERIES]) for v in _VARIANCES],
            "is within 2 standard errors of 0 at p = 0.9": [
                abs(gap(0.9, v)) <= 2 * math.hypot(*(bound_error(t, 0.9, v) for t in _PROTOCOLS))
                for v in _VARIANCES
            ],
        },
        "Actuator energy falls with p when the noise is small, and rises with p when it is large": {
            "falls at variance 0.1": [
                _rising([-energy(t, p, 0.1) for p in _DELIVERIES]) for t in _PROTOCOLS
            ],
            "rises at variance 10": [
                _rising([energy(t, p, 10) for p in _DELIVERIES]) for t in _PROTOCOLS
            ],
        },
        "About 7 to 19% of controls are null, and more on a poorer link": {
            f"ours span {min(nulls):.0f} to {max(nulls):.0f}%; in range": [
                6.5 <= n < 20 for n in nulls
            ],
            "more on a poorer link": [
                _rising([-null(t, p, v) for p in _DELIVERIES])
                for t in _PROTOCOLS
                for v in _VARIANCES
            ],
        },
        "sparse and spc both cost less than mpc": {
            "sparse is cheaper": [mpc_excess(*case) > 0 for case in _CASES],
            "spc is cheaper": [mpc_excess(*case) > spc_excess(*case) for case in _CASES],
        },
        "sparse costs less than spc, except under TP1 at p = 0.1 and variance 0.1": {
            "outside that case, sparse is cheaper": [
                spc_excess(*case) > 0 for case in _CASES if case != ("tp1", 0.1, 0.1)
            ],
        },
        "Under TP1, sparse gains most over spc at p = 0.5": {"largest there": peaks_at("tp1", 0.5)},
        "Under TP2, sparse gains most over spc at p = 0.1": {"largest there": peaks_at("tp2", 0.1)},
    }
    return [
        {
            "number": number,
            "claim": claim,
            "held": all(map(all, parts.values())),
            "evidence": "; ".join(
                f"{part} in {sum(cases)} of {len(cases)}" for part, cases in parts.items()
            ),
        }
        for number, (claim, parts) in enumerate(claims.items(), 1)
    ]


def _rising(values: Sequence[float]) -> bool:
    return all(a < b for a, b in itertools.pairwise(values))
