"""How often `verify` decides, and how often it is wrong, 5% either side of a known answer."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.stats import norm
from tables import Result

import lossyloop

A, K, DELIVERY, LIMIT, MISSION, SEEDS = 0.8, 0.5, 0.7, 4.0, 100, 40
# The bound is so far out that it changes no figure, but near enough that `verify` must sample.
LOOP: dict[str, Any] = {
    "plant": {"A": A, "B": 1, "x0": 0, "dt": 1, "u_max": 4},
    "noise": {"covariance": 1},
    "channel": {"delivery": DELIVERY},
    "controller": {"kind": "linear", "K": K},
}
VARIANCE = 1 / (1 - DELIVERY * (A - K) ** 2 - (1 - DELIVERY) * A**2)


def failure_chance() -> float:
    """By quadrature of the state's density, step by step."""
    edges = np.linspace(-LIMIT, LIMIT, 802)
    x = (edges[1:] + edges[:-1])[:, None] / 2
    delivered, lost = (np.diff(norm.cdf(edges - pole * x)) for pole in (A - K, A))
    kernel = DELIVERY * delivered + (1 - DELIVERY) * lost
    return 1 - float(np.linalg.matrix_power(kernel, MISSION)[len(x) // 2].sum())


def known_answers() -> dict[str, tuple[float, dict[str, Any]]]:
    """For each requirement, its true value and the keys that it needs."""
    few_packets = {"controller": {"kind": "ppc", "packet_share": 0.5}}
    return {
        "max_cost": (VARIANCE * (1 + DELIVERY * K**2), {}),
        "max_tracking_rms": (VARIANCE**0.5, {"reference.setpoint": 1}),
        "max_packet_share": (0.5, few_packets),
        "failure_chance": (failure_chance(), {"plant.x_max": LIMIT, "require.mission": MISSION}),
    }


def either_side_of_known_answers() -> Iterator[Result]:
    for name, (truth, keys) in known_answers().items():
        for factor, right, wrong in ((1.05, "pass", "fail"), (0.95, "fail", "pass")):
            verdicts: Counter[str] = Counter()
            for seed in range(SEEDS):
                overrides = keys | {f"require.{name}": factor * truth, "run.seed": seed}
                scenario = lossyloop.load_scenario(LOOP, overrides)
                verdicts[lossyloop.verify(scenario, jobs=1)["verdict"]] += 1
            cells = {
                "Requirement": f"`{name}` at {factor} times the truth",
                "Right": str(verdicts[right]),
                "Undecided": str(verdicts["undecided"]),
                "Wrong": str(verdicts[wrong]),
            }
            yield Result(cells, verdicts[wrong] <= 1 and verdicts["undecided"] <= SEEDS // 4)
