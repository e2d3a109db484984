"""How time and memory grow with the work."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from tables import Result, duration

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
