"""Whether `ppc` and `mpc` give the first input of MPC with hard limits, on 200 random problems."""

import importlib
import logging
import sys
from pathlib import Path

from lossyloop.controller.solving.choice import SOLVER_NAMES

PROBLEMS, TOLERANCE = 200, 1e-4


def main() -> int:
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "qp"))
    logging.disable(logging.WARNING)  # few of these loops have a guarantee
    found = importlib.import_module("hard_limits").compare_with_cvxpy(PROBLEMS, SOLVER_NAMES)
    print(f"The largest error is {found.largest_error:.1g} of the input's bound.")
    print(f"Compared {found.inputs} inputs of {PROBLEMS} problems; limits bind in {found.binding}.")
    return int(found.largest_error > TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())
