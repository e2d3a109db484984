"""Runs the benchmarks, and prints the tables of docs/method/measurements.md.

    uv run --group bench python benchmarks/run.py [NAME ...]

It exits with status 1 if a target is missed.
"""

import argparse
import logging
import os
import platform
import sys

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads

import choosing
import real_loops
import risks
import scaling
import several_links
import solves
import tuning
import verifying
from firmware import instructions, loops, rate
from nodes import lock_step, real_time
from tables import Result, print_table

BENCHMARKS = {
    "solves": solves.against_cvxpy,
    "auto": solves.auto_against_each_solver,
    "sweep": solves.sweep_against_a_plain_loop,
    "exact-timing": scaling.exact_against_rounded,
    "lock-step": lock_step.against_other_rings,
    "near-the-limit": real_loops.cost_over_the_limit,
    "real-loops": real_loops.last_loop_against_the_first,
    "several-links": several_links.cost_over_the_bound,
    "eight-loops": several_links.eight_loops_against_one,
    "packets": choosing.cost_of_fewer_packets,
    "compare": choosing.compare_on_each_example,
    "quadrotor": choosing.compare_on_a_quadrotor,
    "fragile": tuning.a_fragile_motor,
    "other-plants": tuning.worst_cases_on_other_plants,
    "retuned-pi": tuning.a_retuned_pi_against_a_grid,
    "risk": risks.against_quadrature,
    "slow-modes": risks.with_slow_modes,
    "verify": verifying.either_side_of_known_answers,
    "exported-loops": loops.against_python,
    "instructions": instructions.against_daqp,
    "scaling": scaling.ten_times_the_work,
    "million": scaling.a_million_steps,
    "sizes": solves.set_up_and_solve_times,
    "real-time": real_time.rates,
    "firmware-rate": rate.against_a_bare_echo,
}


def main() -> int:
    parser = argparse.ArgumentParser(description="Run the benchmarks; by default, all of them.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or list(BENCHMARKS)
    unknown = set(names) - set(BENCHMARKS)
    if unknown:
        parser.error(f"no benchmark is named {', '.join(unknown)}")
    logging.getLogger("lossyloop").setLevel(logging.ERROR)
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    results: list[Result] = []
    for name in names:
        print(f"\n## {name}\n", flush=True)
        rows = list(BENCHMARKS[name]())
        results += rows
        print_table(rows)
    missed = any(result.met is False for result in results)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
