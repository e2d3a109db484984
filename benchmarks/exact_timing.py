"""What exact timing costs a sweep, against the same sweep with its delays rounded."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tables import Result, duration

import lossyloop

MOST = 2.0  # times the CPU time with rounding
ROUNDS, PATHS, STEPS = 3, 200, 1000

CART_POLE = Path(__file__).parents[1] / "scenario/examples/cart-pole.toml"
SERVO = {
    "plant": {"continuous": True, "dt": 1e-3, "A": [[0, 1], [0, -10]], "B": [0, 2000], "u_max": 10},
    "noise": {"intensity": [0, 1]},
    "channel": {"delivery": 0.9, "delay": 0.6e-3},
    "actuator": {"idle": "hold"},
    "controller": {"Q": [1e4, 0], "R": 1e-3},
}
LINEAR = {"controller.kind": "linear", "controller.K": [150, 0.45]}
PPC = {"controller.kind": "ppc"}
JITTER = {"channel.jitter": 0.3e-3}
LOOPS: dict[str, tuple[Any, dict[str, Any]]] = {
    "Servo, `linear`": (SERVO, LINEAR),
    "Servo, `linear`, jitter": (SERVO, LINEAR | JITTER),
    "Servo, `ppc`": (SERVO, PPC),
    "Servo, `ppc`, jitter": (SERVO, PPC | JITTER),
    "Cart-pole": (CART_POLE, {}),
}


def against_rounding() -> Iterator[Result]:
    for name, (source, changes) in LOOPS.items():
        times: dict[str, list[float]] = {"exact": [], "ideal": []}
        for _ in range(ROUNDS):
            for timing, taken in times.items():
                taken.append(_cpu_seconds(source, changes | {"actuator.timing": timing}))
        exact, rounded = min(times["exact"]), min(times["ideal"])
        cells = {"Sweep": name, "Exact": duration(exact), "Rounded": duration(rounded)}
        cells |= {"Exact / rounded": f"{exact / rounded:.2f}", "At most": f"{MOST:g}"}
        yield Result(cells, exact <= MOST * rounded)


def _cpu_seconds(source: Any, changes: dict[str, Any]) -> float:
    start = time.process_time()
    scenario = lossyloop.load_scenario(source, changes | {"run.steps": STEPS})
    lossyloop.sweep(scenario, paths=PATHS, jobs=1)
    return time.process_time() - start
