"""`risk` against times to failure that are known by quadrature."""

import sys
import time
from collections.abc import Iterator
from pathlib import Path

from scipy.stats import binom
from tables import Result, duration

from lossyloop import risk

# The mean steps to failure, by delivery and limit. tests/risk/failing_loops.py has the quadrature.
_EXACT = {
    (0.6, 10): 2638.5,
    (0.6, 20): 26340.4,
    (0.8, 10): 78332.7,
    (0.8, 20): 1.06681e7,
    (0.9, 10): 1.36062e6,
    (0.9, 20): 1.96342e9,
}


def against_quadrature() -> Iterator[Result]:
    for (delivery, limit), exact in _EXACT.items():
        scenario = {
            "plant": {"A": 1.2, "B": 1, "u_max": 6, "x_max": limit},
            "noise": {"covariance": 1},
            "channel": {"delivery": delivery},
            "controller": {"kind": "linear", "K": 1.2},
        }
        started = time.process_time()
        found = risk(scenario, jobs=1)
        seconds = time.process_time() - started
        ratio, low, high = (
            (found[f"mean_steps_to_failure{end}"] or 0) / exact for end in ("", "_low", "_high")
        )
        cells = {
            "Delivery": f"{delivery}",
            "Limit": f"{limit}",
            "Exact steps": f"{exact:.3g}",
            "`risk` over exact": f"{ratio:.3f} ({low:.3f} to {high:.3f})",
            "CPU time": duration(seconds),
        }
        yield Result(cells, abs(ratio - 1) <= 0.15)


def with_slow_modes(loops: int = 30) -> Iterator[Result]:
    """Seeded random loops with a slow mode that has no limit, against quadrature or brute force."""
    sys.path.append(str(Path(__file__).parents[1] / "tests/risk"))
    from slow_loops import holds, random_case  # type: ignore[import-not-found]

    refuted = {"mean_steps_to_failure": 0, "failure_probability": 0}
    for seed in range(loops):
        kind, loop, mission, steps, chance = random_case(seed)
        length = 700 if kind == "brisk pole" else 200
        found = risk(loop.tables(), mission=mission, paths=1024, steps=length, jobs=1)
        cells = {"Loop": f"{seed}: {kind}"}
        for name, truth in zip(refuted, (steps, chance), strict=True):
            low, high = found[f"{name}_low"], found[f"{name}_high"] or float("inf")
            refuted[name] += not holds(found, name, truth)
            form = "bounds" if found[name] is None else "interval"
            cells[name] = f"{truth:.4g}, with the {form} {low:.4g} to {high:.4g}"
        yield Result(cells)
    allowed = binom.ppf(0.95, loops, 0.05)
    totals = {name: f"{count} of {loops}" for name, count in refuted.items()}
    yield Result({"Loop": "Refuted", **totals}, max(refuted.values()) <= allowed)
