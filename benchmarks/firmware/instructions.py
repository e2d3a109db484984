"""Instructions on a Cortex-M4 under QEMU: our QP solver against DAQP, and the whole step.

Each row replays a recorded run of the cart-pole in float. DAQP's C is fetched from PyPI.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from peers import daqp_m4
from tables import Result

from lossyloop.export.exporting import export_to
from lossyloop.plant.model import Array

TESTS = Path(__file__).parents[2] / "tests"
MOST_IN_A_STEP = 100_000  # 1 kHz on a 168 MHz part

# The step's target is for the runs that can keep the state limits.
RUNS: dict[str, dict[str, object]] = {
    "As it is": {},
    "No state limits, from 0.3 rad": {"controller__limits": "ignore", "plant__x0": [0, 0, 0.3, 0]},
    "From 0.3 rad": {"plant__x0": [0, 0, 0.3, 0]},
    "Towards the end of the track": {"plant__x0": [1.2, 1.5, 0.05, 0]},
    "From beyond the track": {"plant__x0": [2.3, 0, 0, 0]},
    "From 0.45 rad": {"plant__x0": [0, 0, 0.45, 0]},
    "A track of 0.12 m": {"plant__x_max": [0.12, np.inf, 0.5, np.inf]},
}


def against_daqp() -> Iterator[Result]:
    sys.path[:0] = [str(TESTS), str(TESTS / "export")]
    from microcontroller import TARGET

    with tempfile.TemporaryDirectory() as folder:
        daqp = daqp_m4.build(Path(folder), TARGET)
        for number, name in enumerate(RUNS):
            yield _counted(name, daqp, Path(folder, str(number)))


def _ratio(counts: Array) -> float:
    return float(counts[0] / counts[1:].min())


def _counted(name: str, daqp: Path, folder: Path) -> Result:
    from microcontroller import Firmware, printed_rows
    from support import example

    export = export_to(folder, example("cart-pole", **RUNS[name]), "float", overwrite=False)
    firmware = Firmware(folder)
    replayed, steps = firmware.replay()
    both = firmware.run(folder / "test/replay.c", *daqp_m4.beside_ours(daqp, export.part, folder))
    # Each is (QP, solver), for ours and for DAQP cold and warm.
    is_solved, instructions, first_inputs = printed_rows(both, "qp").reshape(-1, 3, 3).T.mT
    binding = instructions[printed_rows(both, "binds")[:, 0] > 0]
    means, mosts = instructions.mean(axis=0), instructions.max(axis=0)
    ratios = [_ratio(means), _ratio(mosts)] + (
        [_ratio(binding.mean(axis=0))] if len(binding) else []
    )
    differs = np.ptp(is_solved, axis=1) > 0
    differs |= is_solved.all(axis=1) & (np.ptp(first_inputs, axis=1) > 1e-3)
    cells = {
        "Run": name,
        "Our QP, mean and most": f"{means[0]:,.0f}; {mosts[0]:,.0f}",
        "DAQP, the better of cold and warm": f"{means[1:].min():,.0f}; {mosts[1:].min():,.0f}",
        "Ours / DAQP: mean, most, mean if constrained": "; ".join(f"{r:.2f}" for r in ratios),
        "Answers that differ": f"{differs.sum()} of {len(differs)}",
        "Whole step": f"{steps.instructions.mean():,.0f}; {steps.instructions.max():,.0f}",
        "Softened steps": f"{steps.softened.sum():.0f}",
    }
    is_in_time = steps.softened.any() or steps.instructions.max() < MOST_IN_A_STEP
    is_right = replayed.returncode == 0 and not steps.fell_back.any()
    return Result(cells, bool(is_right and is_in_time and max(ratios) <= 1))
