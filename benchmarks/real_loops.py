"""Loops with sensors and delay: how near the limit they come, and what they take to sweep."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scaling import measure
from tables import Result, duration

from lossyloop import Scenario, load_scenario, sweep

_CART_POLE = Path(__file__).parent.parent / "scenario/examples/cart-pole.toml"
_WARMUP = 200

Link = dict[str, float]


class Loop(NamedTuple):
    """Times are in steps."""

    commands: Link
    measurements: Link | None  # None if the controller has the state
    targets: tuple[float, float]  # of cost / limit, on the paper's plant and on the cart-pole


LOOPS = [
    Loop({"delivery": 0.5}, None, (1.04, 1.04)),
    Loop({"delivery": 0.7, "ack_delivery": 0.5}, None, (1.04, 1.04)),
    Loop({"delivery": 0.8}, {"delivery": 1}, (1.05, 1.05)),
    Loop({"delivery": 0.8}, {"delivery": 0.7}, (1.05, 1.05)),
    Loop({"delivery": 0.8, "delay": 1.25}, None, (1.05, 1.05)),
    Loop({"delivery": 0.8, "delay": 3.25}, None, (1.05, 1.07)),
    Loop({"delivery": 0.9, "delay": 2.5, "jitter": 1.5}, None, (1.06, 1.07)),
    Loop(
        {"delivery": 0.8, "delay": 2.5, "jitter": 1, "ack_delivery": 0.8},
        {"delivery": 0.8, "delay": 1.5, "jitter": 1},
        (1.06, 1.16),
    ),
]


def _paper(loop: Loop, steps: int) -> Scenario:
    plant = {"plant.dt": 1, "noise.covariance": 5, "controller": {"kind": "ppc", "R": 2}}
    sensor = {"C": [[1, 0, 0], [0, 0, 1]], "covariance": 1}
    return load_scenario(None, plant | _tables(loop, 1, sensor, steps))


def _cart_pole(loop: Loop, steps: int) -> Scenario:
    sensor = {"C": [[1, 0, 0, 0], [0, 0, 1, 0]], "covariance": 1e-6}
    return load_scenario(_CART_POLE, {"plant.x_max": np.inf} | _tables(loop, 0.02, sensor, steps))


PLANTS = {"Paper": _paper, "Cart-pole": _cart_pole}


def _tables(loop: Loop, dt: float, sensor: dict[str, Any], steps: int) -> dict[str, Any]:
    def in_seconds(link: Link) -> Link:
        return link | {key: link[key] * dt for key in ("delay", "jitter") if key in link}

    measurements = loop.measurements
    return {
        "channel": in_seconds(loop.commands),
        "sensor": sensor | {"channel": in_seconds(measurements)} if measurements else None,
        "actuator.timing": "ideal",
        "controller.horizon": 20,
        "run.steps": steps,
    }


def _describe(link: Link) -> str:
    text = f"{link['delivery']:g}"
    if "delay" in link:
        text += f", delay {link['delay']:g}"
    if "jitter" in link:
        text += f" ± {link['jitter']:g}"
    if "ack_delivery" in link:
        text += f", ACKs {link['ack_delivery']:g}"
    return text


def cost_over_the_limit() -> Iterator[Result]:
    for loop in LOOPS:
        cells = {
            "Command link": _describe(loop.commands),
            "Sensor link": _describe(loop.measurements) if loop.measurements else "No sensor",
        }
        met = True
        for (name, make), target in zip(PLANTS.items(), loop.targets, strict=True):
            scenario = make(loop, _WARMUP + 2000)
            (cell,) = sweep(scenario, paths=200, warmup=_WARMUP, jobs=1).cells
            limit = cell["cost_limit"]
            ratio = cell["average_cost"] / limit
            stderr = cell["average_cost_stderr"] / limit
            cells[f"{name}: limit"] = f"{limit:.6g}"
            cells[f"{name}: cost / limit"] = f"{ratio:.3f} ± {stderr:.3f}"
            met &= 1 - 3 * stderr <= ratio <= target
        yield Result(cells, met)


def last_loop_against_the_first() -> Iterator[Result]:
    for name, make in PLANTS.items():
        pair = [make(loop, 1000) for loop in (LOOPS[0], LOOPS[-1])]
        rounds = [[_sweep_seconds(scenario) for scenario in pair] for _ in range(3)]
        first, last = np.min(rounds, axis=0)
        short, long = (_peak_memory(make(LOOPS[-1], steps)) for steps in (2000, 20_000))
        cells = {
            "Plant": name,
            "First loop": duration(first),
            "Last loop": duration(last),
            "Last / first (at most 5)": f"{last / first:.1f}",
            "Peak memory, 2,000 to 20,000 steps (at most 1.2x)": (
                f"{long / short:.2f}x, to {long:.0f} MB"
            ),
        }
        yield Result(cells, bool(last <= 5 * first and long <= 1.2 * short))


def _sweep_seconds(scenario: Scenario) -> float:
    started = time.process_time()
    sweep(scenario, paths=100, jobs=1)
    return time.process_time() - started


def _peak_memory(scenario: Scenario) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "loop.toml")
        path.write_text(scenario.to_toml(), encoding="utf-8")
        return measure(f"sweep {path} --jobs 1 --no-report", f"{scratch}/out")[1]
