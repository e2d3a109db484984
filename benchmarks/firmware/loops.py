"""The exported controller in the closed loop, against Python's. It needs gcc."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from tables import Result

from lossyloop import Scenario

TESTS = Path(__file__).parents[2] / "tests"
STEPS = 2000


def against_python() -> Iterator[Result]:
    """Each example that exports, and loops that use every stage between them."""
    sys.path[:0] = [str(TESTS), str(TESTS / "export")]
    from chain_cases import CASES, case
    from support import example

    names = [path.stem for path in sorted(TESTS.parent.glob("scenario/examples/*.toml"))]
    loops = {name: example(name) for name in names} | {name: case(name) for name in CASES}
    for name, scenario in loops.items():
        with tempfile.TemporaryDirectory() as folder:
            yield from _compared(name, scenario, Path(folder))


def _compared(name: str, scenario: Scenario, folder: Path) -> Iterator[Result]:
    from builds import loaded
    from compiled_loops import CompiledChain, gap, path_of, replayed

    double = loaded(scenario, folder / "double", "double")
    if not double.record["controller"]:
        return
    single = loaded(scenario, folder / "float", "float")
    exact = path_of(scenario, STEPS)
    difference = gap(exact, path_of(scenario, STEPS, CompiledChain(scenario, double)))
    change = path_of(scenario, STEPS, CompiledChain(scenario, single)).cost / exact.cost - 1
    passes = all(replayed(folder / each).returncode == 0 for each in ("double", "float"))
    cells = {
        "Loop": name,
        "Largest gap in double": f"{difference:.1e}",
        "Change of cost in float": f"{change:+.1e}",
        "Warnings": str(len(single.record["warnings"])),
        "Vectors": "pass" if passes else "fail",
    }
    yield Result(cells, bool(difference <= 1e-7 and abs(change) <= 0.01 and passes))
