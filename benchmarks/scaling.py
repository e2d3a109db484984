"""How time and memory grow with the work."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tables import Result, duration

import lossyloop
from lossyloop.launch import load_run

# Linux counts a parent's memory in its child's peak, so a small process does the starting.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measure(arguments: str, folder: str) -> tuple[float, float]:
    """Seconds, and the peak memory of the largest process in MB."""
    command = [sys.executable, "-P", "-m", "lossyloop.cli", *arguments.split(), "--out", folder]
    started = time.perf_counter()
    peak = int(subprocess.check_output([sys.executable, "-c", _MEASURE, *command]))
    return time.perf_counter() - started, peak / (1e6 if os.uname().sysname == "Darwin" else 1e3)


_RISK = "risk --jobs 1 --set controller.kind=lqr --set plant.x_max=60"


def ten_times_the_work() -> Iterator[Result]:
    for work, command, size in (
        ("`run`: steps", "run --set run.steps={}", 20_000),
        ("`run --in-process`: steps", "run --in-process --set run.steps={}", 20_000),
        ("`sweep`: paths", "sweep --jobs 1 --paths {}", 2000),
        ("`sweep`: steps", "sweep --jobs 1 --set run.steps={}", 3000),
        ("`risk`: paths", _RISK + " --steps 300 --paths {}", 4096),
        ("`risk`: steps", _RISK + " --paths 1024 --steps {}", 300),
    ):
        with tempfile.TemporaryDirectory() as scratch:
            small, large = (
                measure(command.format(n) + " --no-report", f"{scratch}/{n}")
                for n in (size, 10 * size)
            )
        slower = large[0] / small[0]
        larger = large[1] / small[1]
        cells = {
            "Work": f"{work}, {size:,} to {10 * size:,}",
            "Time (at most 12x)": f"{slower:.1f}x, to {duration(large[0])}",
            "Peak memory (at most 1.2x)": f"{larger:.2f}x, to {large[1]:.0f} MB",
        }
        yield Result(cells, slower <= 12 and larger <= 1.2)


def a_million_steps() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        seconds, peak = measure("run --set run.steps=1000000", folder)
        steps = load_run(folder).summary["steps"]
        size = Path(folder, "report.html").stat().st_size
    cells = {
        "Steps": f"{steps:,}",
        "Time": duration(seconds),
        "Peak memory": f"{peak:.0f} MB",
        "report.html": f"{size / 1e6:.2f} MB",
    }
    yield Result(cells, steps == 10**6 and size < 5e6)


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


def exact_against_rounded() -> Iterator[Result]:
    """What exact timing costs a sweep."""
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
