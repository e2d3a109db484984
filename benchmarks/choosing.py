"""What fewer packets cost, and how quick and how sure `compare` is."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from real_loops import LOOPS, PLANTS, Loop
from tables import Result, duration
from tuning import beside_yours_at_worst

from lossyloop import Scenario, compare, load_scenario, sweep
from lossyloop.study.estimates.statistics import t_factor
from lossyloop.study.sweeps.paths import Batch, simulate

_EXAMPLES = Path(__file__).parent.parent / "scenario/examples"
_WARMUP, _COUNTED = 300, 3000
_SHARES = (1, 0.5, 0.25)
_BURSTY = {
    "kind": "gilbert-elliott",
    "delivery_good": 0.98,
    "delivery_bad": 0.5,
    "good_to_bad": 0.05,
    "bad_to_good": 0.25,
}
_GOOD = Loop({"delivery": 0.9}, None, (0, 0))
_LINKS: dict[str, tuple[Loop, dict[str, Any]]] = {
    "Delivery 0.9": (_GOOD, {}),
    "Bursty, 0.9 on average": (_GOOD, {"channel": _BURSTY}),
    "Sensors, and both links late and lossy": (LOOPS[-1], {}),
}
_KINDS = {"Paper": "guarded-ppc", "Cart-pole": "ppc"}
_TARGETS = {("Paper", 0.5): 1.07, ("Cart-pole", 0.5): 1.04, ("Cart-pole", 0.25): 1.10}


def cost_of_fewer_packets() -> Iterator[Result]:
    for plant, make in PLANTS.items():
        for link, (loop, changes) in _LINKS.items():
            changes = changes | {"controller.kind": _KINDS[plant], "controller.horizon": None}
            scenario = load_scenario(make(loop, _WARMUP + _COUNTED), changes)
            vary = {"controller.packet_share": _SHARES}
            found = sweep(scenario, vary, paths=200, warmup=_WARMUP).cells
            cells, met = {"Plant": plant, "Link": link}, True
            misses = []
            for share, cell in zip(_SHARES, found, strict=True):
                ratio = cell["average_cost"] / cell["cost_limit"]
                stderr = cell["average_cost_stderr"] / cell["cost_limit"]
                cells[f"Share {share:g}"] = f"{ratio:.3f} ± {stderr:.3f}"
                misses.append(abs(cell["packets_sent"] / _COUNTED - share))
                if link == "Delivery 0.9":
                    met &= ratio <= _TARGETS.get((plant, share), np.inf)
            cells["Share missed by"] = f"{max(misses):.4f}"
            yield Result(cells, met and max(misses) <= 0.02)


def compare_on_each_example() -> Iterator[Result]:
    for path in sorted(_EXAMPLES.glob("*.toml")):
        scenario = load_scenario(path)
        started = time.perf_counter()
        found = compare(scenario)
        seconds = time.perf_counter() - started
        chosen = found["candidates"][0]
        beaten_by = _better_on_a_fresh_seed(scenario, found)
        at_worst, is_safe = beside_yours_at_worst(scenario, found)
        cells = {
            "Example": path.stem,
            "Time": duration(seconds),
            "Candidates": str(len(found["candidates"])),
            "Choice": chosen["name"],
            "Better on a fresh seed": ", ".join(beaten_by) or "none",
            "At worst, over yours": at_worst,
        }
        is_quick = seconds <= 60 or bool(scenario.user_files)
        yield Result(cells, is_safe and is_quick and not beaten_by)


def compare_on_a_quadrotor() -> Iterator[Result]:
    scenario = load_scenario(_quadrotor())
    started = time.perf_counter()
    found = compare(scenario)
    seconds = time.perf_counter() - started
    chosen = found["candidates"][0]
    beaten_by = _better_on_a_fresh_seed(scenario, found)
    cells = {
        "Time": duration(seconds),
        "Candidates": str(len(found["candidates"])),
        "Dropped early": str(sum(each["objection"] == "hopeless" for each in found["candidates"])),
        "Choice": chosen["name"],
        "Fits a datagram": "yes" if chosen["fits_datagram"] else "no",
        "Better on a fresh seed": ", ".join(beaten_by) or "none",
    }
    yield Result(cells, seconds <= 45 and chosen["fits_datagram"] and not beaten_by)


def _quadrotor() -> dict[str, Any]:
    """One of 33 g, near hover. Its states are position, velocity, angles and angular rates."""
    mass, gravity, inertias = 0.033, 9.81, np.array([1.66e-5, 1.66e-5, 2.93e-5])
    A, B = np.zeros((12, 12)), np.zeros((12, 4))
    A[0:3, 3:6] = A[6:9, 9:12] = np.eye(3)
    A[3, 7], A[4, 6] = gravity, -gravity  # a tilt turns the thrust sideways
    B[5, 0] = 1 / mass
    B[9:12, 1:4] = np.diag(1 / inertias)
    free = np.inf
    return {
        "plant": {
            "A": A,
            "B": B,
            "continuous": True,
            "dt": 0.01,
            "u_op": [0.324, 0, 0, 0],
            "u_min": [0, -0.004, -0.004, -0.002],
            "u_max": [0.6, 0.004, 0.004, 0.002],
            "x_max": [0.5, 0.5, 0.5, free, free, free, 0.5, 0.5, free, free, free, free],
        },
        "noise": {"intensity": [0, 0, 0, 0.01, 0.01, 0.01, 0, 0, 0, 1, 1, 0.2]},
        "sensor": {
            "C": np.eye(12)[[0, 1, 2, 6, 7, 8]],
            "covariance": [1e-6] * 3 + [1e-4] * 3,
            "channel": {"delay": 0.008},
        },
        "channel": {"delivery": 0.97, "delay": 0.012, "jitter": 0.008},
        "controller": {
            "kind": "lqr",
            "Q": [100] * 3 + [1] * 3 + [10] * 3 + [0.1] * 3,
            "R": [10, 1e5, 1e5, 1e5],
        },
    }


def _better_on_a_fresh_seed(scenario: Scenario, found: dict[str, Any]) -> list[str]:
    """The eligible candidates whose paired cost is below the choice's, at 99%."""

    def costs(candidate: dict[str, Any]) -> Any:
        fresh = {"run.seed": scenario.seed + 1, "run.steps": found["steps"]}
        packed = load_scenario(scenario, candidate["settings"] | fresh).packed
        return simulate(Batch(0, packed, 0, candidate["paths"], found["warmup"]))["average_cost"]

    chosen, *others = (each for each in found["candidates"] if not each["objection"])
    best = costs(chosen)
    better = []
    for other in others:
        gaps = costs(other) - best[: other["paths"]]
        margin = t_factor(len(gaps), 0.99) * gaps.std(ddof=1) / np.sqrt(len(gaps))
        if gaps.mean() + margin < -1e-9 * best.mean():
            better.append(other["name"])
    return better
