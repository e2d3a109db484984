"""Refuses work that cannot fit in memory, before any is taken."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from lossyloop.scenario.errors import ScenarioError

if TYPE_CHECKING:
    from lossyloop.scenario.resolved import Scenario

OUT_OF_MEMORY = (
    "Out of memory. Reduce the steps, paths or jobs, or the loop's size: controller.horizon, "
    "controller.memory, the states that have limits, or the delay in steps."
)
_SURELY_FITS = 2e8  # bytes
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(needed: float, work: str, mend: str) -> None:
    """`needed` is in bytes. The message reads: "{work} would take ... {mend}"."""
    if needed > _SURELY_FITS and needed > (usable := _usable_bytes()):
        raise ScenarioError(
            f"{work} would take about {needed / 1e9:,.1f} GB of memory, but only "
            f"{usable / 1e9:,.1f} GB can be had. {mend}"
        )


def require_memory_for_program(scenario: "Scenario") -> None:
    from lossyloop.scenario.kinds.program_size import program_bytes

    if scenario.kind.rule is not None:
        return
    problem = scenario.kind.restrict(scenario.problem)
    mends = ["Shorten controller.horizon"]
    if problem.memory > 1:
        mends.append("feed back fewer past steps with controller.memory")
    if problem.margins:
        mends.append("give limits to fewer states")
    require_memory(
        program_bytes(problem),
        f"{scenario.name}: the program for a horizon of {problem.horizon}",
        f"{', or '.join(mends)}.",
    )


def _usable_bytes() -> int:
    """The least that the machine, a container and `ulimit -v` allow."""
    import psutil

    bounds = [psutil.virtual_memory().available + psutil.swap_memory().free]
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or "max"
            bounds.append(int(Path(file).read_text()))
    if sys.platform == "linux":
        process = psutil.Process()
        address_space, _ = process.rlimit(psutil.RLIMIT_AS)
        if address_space != psutil.RLIM_INFINITY:
            bounds.append(address_space - process.memory_info().vms)
    return int(min(bounds))
