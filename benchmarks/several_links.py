"""How near `ppc` comes to the lower bound on several links, and what more loops cost in time."""

import time
import tomllib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from tables import Result, duration

from lossyloop import load_scenario, sweep
from lossyloop.scenario.examples import example_text
from lossyloop.scenario.resolved import Scenario

_WARMUP = 500
_NEAR = 1.03


def _example(name: str, overrides: dict[str, Any]) -> Scenario:
    return load_scenario(tomllib.loads(example_text(name)), overrides)


def _platoon(deliveries: tuple[float, ...], medium: dict[str, Any] | None = None) -> Scenario:
    links = {f"actuators.truck{k}.channel.delivery": p for k, p in enumerate(deliveries, 1)}
    return _example("platoon", links | {"medium": medium, "controller.horizon": None})


def _copies(name: str, count: int, controller: dict[str, Any]) -> Scenario:
    """Of an example's plant, side by side, each with its exact state and a link of delivery 0.9."""
    one = _example(name, {})
    plant = one.plant
    A, B, W, Q = (
        block_diag(*[each] * count)
        for each in (plant.A, plant.B, one.noise.covariance, one.weight("Q"))
    )
    return load_scenario(
        {
            "plant": {"A": A, "B": B, "u_max": np.tile(plant.u_max, count)},
            "noise": {"covariance": W},
            "channel": {"delivery": 0.9},
            "actuators": {f"loop{k}": {"inputs": k} for k in range(1, count + 1)},
            "controller": {"Q": Q, "R": one.weight("R").item(), **controller},
        }
    )


def _loops() -> Iterator[tuple[str, Scenario]]:
    for deliveries in ((0.6, 0.6, 0.6), (0.9, 0.6, 0.3), (0.3, 0.6, 0.9)):
        yield f"Platoon, deliveries {', '.join(map(str, deliveries))}", _platoon(deliveries)
    for period, delivery in ((0.01, 1), (0.1, 1), (0.1, 0.7)):
        gps = {"sensors.gps.period": period, "sensors.gps.channel.delivery": delivery}
        yield f"Vehicle, GPS every {period} s, delivery {delivery}", _example("vehicle", gps)
    # With a bounded force, a long wait drops a pole now and then.
    carts = load_scenario(_copies("cart-pole", 8, {"kind": "ppc"}), {"plant.u_max": np.inf})
    for schedule in ("priority", "round-robin"):
        for slots in (2, 1):
            medium = {"slots": slots, "schedule": schedule}
            yield f"Platoon at 0.9, slots {slots}, {schedule}", _platoon((0.9,) * 3, medium)
        yield f"Eight cart-poles, slots 1, {schedule}", load_scenario(carts, {"medium": medium})


def cost_over_the_bound() -> Iterator[Result]:
    for name, scenario in _loops():
        steps, paths = (8000, 400) if scenario.sensors else (2000, 100)
        run = load_scenario(scenario, {"run.steps": _WARMUP + steps})
        (cell,) = sweep(run, paths=paths, warmup=_WARMUP).cells
        cost, bound = cell["average_cost"], cell["cost_limit"]
        cells = {
            "Loop": name,
            "Lower bound": f"{bound:.6g}",
            "Cost": f"{cost:.4g} ± {cell['average_cost_stderr']:.1g}",
            "Cost / bound": f"{cost / bound:.3f}",
        }
        yield Result(cells, None if scenario.medium else bool(cost <= _NEAR * bound))


def eight_loops_against_one() -> Iterator[Result]:
    for name, controller in (
        ("cart-pole", {"kind": "ppc", "horizon": 20}),
        ("cart-pole", {"kind": "lqr"}),
        ("paper", {"kind": "sparse"}),
    ):
        pair = [_copies(name, count, controller) for count in (1, 8)]
        one, eight = np.min([[_sweep_seconds(each) for each in pair] for _ in range(2)], axis=0)
        cells = {
            "Loop": f"{name}, {controller['kind']}",
            "One": duration(one),
            "Eight": duration(eight),
            "Eight / one (at most 12)": f"{eight / one:.1f}",
        }
        yield Result(cells, bool(eight <= 12 * one))


def _sweep_seconds(scenario: Scenario) -> float:
    started = time.process_time()
    sweep(scenario, paths=100, jobs=1)
    return time.process_time() - started
