"""Whether the choice of `compare` holds in the other cases, on a fresh seed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from tables import Result

from lossyloop import Scenario, compare, load_scenario
from lossyloop.study.comparing.cases import other_cases
from lossyloop.study.estimates.statistics import t_factor
from lossyloop.study.sweeps.paths import Batch, simulate

MOTOR: dict[str, Any] = {
    "plant": {
        "continuous": True,
        "dt": 0.02,
        "A": [[0, 1], [0, -2]],
        "B": [0, 20],
        "u_max": 12,
        "x_max": [1, np.inf],
    },
    "noise": {"covariance": [0, 1e-3]},
    "sensor": {"C": [1, 0]},
    "channel": {"delivery": 0.8, "delay": 0.02},
    "controller": {"kind": "pid", "kp": 4, "ki": 2, "kd": 0.4, "Q": [10, 0], "R": 1e-4},
}
PROCESS: dict[str, Any] = {
    "plant": {"num": [2], "den": [60, 1], "dead_time": 20, "dt": 4, "u_max": 10},
    "noise": {"covariance": 1e-5},
    "actuator": {"idle": "hold"},
    "reference": {"setpoint": [[0, 0], [5, 1]], "time": "steps"},
    "controller": {"kind": "pid", "kp": 0.3, "ki": 0.003, "feedforward": False, "R": 0.1},
    "run": {"steps": 120},
}
OTHER_PLANTS: dict[str, dict[str, Any]] = {
    "Unstable": {
        "plant": {"A": 1.2, "B": 1, "u_max": 50, "dt": 1},
        "noise": {"covariance": 0.1},
        "channel": {"delivery": 0.95, "delay": 1},
        "controller": {"kind": "linear", "K": 0.3},
    },
    "Stiff": {
        "plant": {"continuous": True, "dt": 0.1, "A": [[-0.5, 1], [0, -5e3]], "B": [0, 5e3]}
        | {"u_max": 5},
        "noise": {"intensity": [0.1, 0]},
        "channel": {"delivery": 0.7},
        "controller": {"kind": "linear", "K": [2, 0], "Q": [1, 0], "R": 0.001},
    },
    "Fast sampled": {
        "plant": {"continuous": True, "dt": 0.001, "A": [[0, 1], [0, -10]], "B": [0, 2000]}
        | {"u_max": 24},
        "noise": {"intensity": [0, 1]},
        "channel": {"delivery": 0.99, "delay": 0.0009},
        "controller": {"kind": "linear", "K": [20, 0.15], "Q": [1e4, 0], "R": 0.01},
    },
    "Badly scaled": {
        "plant": {"A": [[0.95, 1e3], [0, 0.8]], "B": [0, 1e-6], "u_max": 1e5},
        "noise": {"covariance": [1, 1e-8]},
        "channel": {"delivery": 0.8},
        "controller": {"kind": "lqr", "Q": [1, 0], "R": 1e-8},
    },
    "Inverse response": {
        "plant": {"num": [-2, 1], "den": [10, 7, 1], "dt": 0.5, "u_max": 10},
        "noise": {"covariance": 1e-3},
        "channel": {"delivery": 0.9, "delay": 0.5},
        "actuator": {"idle": "hold"},
        "controller": {"kind": "pid", "kp": 1, "ki": 0.15, "R": 0.01},
    },
}
_RANGES = {"uncertainty.gain": 0.2, "uncertainty.delay": 0.02}
_FRESH_PATHS = 32


def a_fragile_motor() -> Iterator[Result]:
    for ranges, most, most_as_modelled in ((_RANGES, 0.0007, 0.0004), ({}, 0.0015, 0.0015)):
        found = compare(load_scenario(MOTOR, ranges))
        costs = _fresh_costs(load_scenario(MOTOR, _RANGES), found["recommended"], found)
        means = [each.mean() for each in costs]
        cells = {
            "[uncertainty]": "stated" if ranges else "none",
            "Choice": found["candidates"][0]["name"],
            "As modelled": f"{means[0]:.3g}",
            "At worst": f"{max(means):.3g}",
        }
        yield Result(cells, max(means) <= most and means[0] <= most_as_modelled)


def worst_cases_on_other_plants() -> Iterator[Result]:
    for name, tables in OTHER_PLANTS.items():
        scenario = load_scenario(tables)
        found = compare(scenario)
        ratio, is_safe = beside_yours_at_worst(scenario, found)
        choice = found["candidates"][0]["name"]
        yield Result({"Plant": name, "Choice": choice, "At worst, over yours": ratio}, is_safe)


def a_retuned_pi_against_a_grid() -> Iterator[Result]:
    for delivery in (1, 0.7):
        scenario = load_scenario(PROCESS, {"channel.delivery": delivery})
        found = compare(scenario)
        retuned = next(each for each in found["candidates"] if each["retuned"])
        grid = [
            {"controller.kp": kp, "controller.ki": ki}
            for kp in np.geomspace(0.4, 1.6, 15)
            for ki in np.geomspace(0.005, 0.02, 15)
        ]
        cost, *others = (
            _costs(_fresh(scenario, each, found), 0).mean() for each in (retuned["settings"], *grid)
        )
        cells = {"Delivery": str(delivery), "Over the grid's best": f"{cost / min(others):.3f}"}
        yield Result(cells, cost <= 1.05 * min(others))


def beside_yours_at_worst(scenario: Scenario, found: dict[str, Any]) -> tuple[str, bool]:
    """The ratio of the two worst costs, and whether the choice's is not the higher, at 99%."""
    own = next(each for each in found["candidates"] if each["own"])
    if own["recommended"]:
        return "1", True
    paths = min(own["paths"], _FRESH_PATHS)
    ours, yours = (
        max(_fresh_costs(scenario, settings, found, paths), key=np.mean)
        for settings in (found["recommended"], own["settings"])
    )
    gaps = ours - yours
    margin = t_factor(paths, 0.99) * gaps.std(ddof=1) / np.sqrt(paths)
    return f"{ours.mean() / yours.mean():.3g}", bool(
        yours.mean() == np.inf or gaps.mean() <= margin
    )


def _fresh(scenario: Scenario, settings: dict[str, Any], found: dict[str, Any]) -> Scenario:
    fresh = {"run.seed": scenario.seed + 1, "run.steps": found["steps"]}
    return load_scenario(scenario, settings | fresh)


def _fresh_costs(
    scenario: Scenario, settings: dict[str, Any], found: dict[str, Any], paths: int = _FRESH_PATHS
) -> list[Any]:
    """Of each path in each case, with the loop as modelled first."""
    fresh = _fresh(scenario, settings, found)
    return [_costs(each, found["warmup"], paths) for each in (fresh, *other_cases(fresh).values())]


def _costs(scenario: Scenario, warmup: int, paths: int = _FRESH_PATHS) -> Any:
    result = simulate(Batch(0, scenario.packed, 0, paths, warmup))
    return np.where(result["diverged"], np.inf, result["average_cost"])
