"""The QP solver in C, against DAQP, a linear program, and optima that are known by construction."""

import subprocess
from typing import NamedTuple

import daqp
import numpy as np
import pytest
from builds import STRICT
from cffi import FFI
from scipy.optimize import linprog
from support import tool

from lossyloop.export.sources import RUNTIME

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("qp solver")]

ERRORS = {"double": 1e-8, "float": 2e-4}  # of x, beside its size


class Problem(NamedTuple):
    M: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    softness: np.ndarray


class Solver:
    """qp.c alone, with the few lines of the header that it needs."""

    def __init__(self, folder, precision):
        self.precision, self.error = precision, ERRORS[precision]
        declarations = f"typedef {precision} ll_real;\n"
        declarations += (RUNTIME / "controller/40-qp.h").read_text()
        header = "#include <stdbool.h>\n#include <stdint.h>\n#define LL_NONE (-1)\n"
        header += f"#define LL_MATH(name) name{'##f' * (precision == 'float')}\n"
        (folder / "lossyloop.h").write_text(header + declarations)
        sizes = {"PREDICTIVE": 1, "FREE_DIRECTIONS": 4, "STATES": 6, "INPUTS": 2}
        sizes["DOUBLE"] = int(precision == "double")
        gcc = [tool("gcc"), *(f"-DLL_{name}={size}" for name, size in sizes.items())]
        flags = ["-std=c99", *STRICT, "-shared", "-fPIC", f"-I{folder}"]
        source = RUNTIME / "controller/qp.c"
        subprocess.run([*gcc, *flags, source, "-o", folder / "qp.so", "-lm"], check=True)
        self.ffi = FFI()
        self.ffi.cdef(
            subprocess.check_output([*gcc, "-E", "-P", "-"], input=declarations, text=True)
        )
        self.lib = self.ffi.dlopen(str(folder / "qp.so"))

    def solve(self, problem, iterations=1000, *, warm=False):
        """The status by name, x, and the iterations that it took."""
        M, lower, upper, start, softness = problem
        (count, size), new = M.shape, self.ffi.new
        most = size + int(np.count_nonzero(softness))
        if not warm:
            self._reals = new("ll_real[]", [np.nan] * (2 * size + most * (most + 9) // 2))
            self._integers = new("int16_t[]", 1 + count + most)
        lengths = [len(np.trim_zeros(row, "b")) for row in M]
        norms = (M**2).sum(axis=1) + softness
        rows = new(
            "ll_qp_row[]", [(i * size, lengths[i], norms[i], softness[i]) for i in range(count)]
        )
        ranges = new("ll_qp_range[]", [(0, *ends, 0) for ends in zip(lower, upper, strict=True)])
        coefficients, x = new("ll_real[]", M.ravel().tolist()), new("ll_real[]", start.tolist())
        qp = (
            size,
            count,
            count // 2,
            most,
            coefficients,
            rows,
            ranges,
            self._reals,
            self._integers,
        )
        left = new("int *", iterations)
        status = self.lib.ll_qp_solve(new("ll_qp *", qp), x, left)
        self.values = np.array([each.value for each in ranges])
        name = self.ffi.typeof("ll_qp_status").elements[status].removeprefix("LL_QP_")
        return name, np.array(list(x)), iterations - left[0]

    def require(self, problem, optimum, *, warm=False):
        status, x, _ = self.solve(problem, warm=warm)
        assert status in ("SOLVED", "FREE")
        size = 1 + np.linalg.norm(optimum) + np.linalg.norm(problem.start)
        assert np.linalg.norm(x - optimum) <= self.error * size
        norms = np.linalg.norm(problem.M, axis=1)
        assert (abs(self.values - problem.M @ x) <= self.error * (1 + size * norms)).all()


@pytest.fixture(scope="module", params=ERRORS)
def solver(request, tmp_path_factory):
    return Solver(tmp_path_factory.mktemp(request.param), request.param)


def by_daqp(problem):
    """With a variable for each slack."""
    M, lower, upper, start, softness = problem
    rows = np.hstack([M, np.diag(np.sqrt(softness))[:, softness > 0]])
    norms, size = np.linalg.norm(rows, axis=1), rows.shape[1]
    bounds = np.clip([upper / norms, lower / norms], -1e30, 1e30)
    linear = -np.pad(start, (0, size - len(start)))
    settings = {"primal_tol": 1e-11, "eps_prox": 0}
    x, _, status, _ = daqp.solve(np.eye(size), linear, rows / norms[:, None], *bounds, **settings)
    assert status == 1
    return x[: len(start)]


def feasible_problem(rng, *, soft=False):
    """Rows that end early, in units from 0.1 to 10,000, with some bounds open and some equal."""
    size, count = rng.integers(1, 20), rng.integers(1, 50)
    M = rng.standard_normal((count, size)) * (np.arange(size) <= rng.integers(0, size, (count, 1)))
    M /= np.linalg.norm(M, axis=1, keepdims=True)
    inside = M @ rng.standard_normal(size)
    below, above = np.where(rng.random((2, count)) < 0.2, np.inf, rng.uniform(0.1, 1, (2, count)))
    softness = np.zeros(count)
    if soft:
        softness = np.where(rng.random(count) < 0.6, 10 ** rng.uniform(-3, 0, count), 0)
        inside += (softness > 0) * rng.standard_normal(count)
    elif size > 3:
        below[0] = above[0] = 0
    units = 10 ** rng.uniform(-1, 4, count)
    start = 3 * rng.standard_normal(size) * rng.integers(2)
    bounds = units * (inside - below), units * (inside + above)
    return Problem(units[:, None] * M, *bounds, start, softness * units**2)


@pytest.mark.parametrize("soft", [False, True])
def test_random_problems_have_the_optimum_of_daqp(solver, soft):
    rng = np.random.default_rng(1)
    for _ in range(150):
        problem = feasible_problem(rng, soft=soft)
        solver.require(problem, by_daqp(problem))


@pytest.mark.parametrize("soft", [False, True])
def test_a_warm_start_gives_the_same_optimum_when_bounds_move_and_open(solver, soft):
    rng = np.random.default_rng(2)
    for _ in range(10):
        problem = feasible_problem(rng, soft=soft)
        solver.solve(problem)
        for _ in range(20):
            shift = problem.M @ rng.standard_normal(len(problem.start)) * 0.3
            problem = problem._replace(lower=problem.lower + shift, upper=problem.upper + shift)
            opened = np.where(rng.random(len(shift)) < 0.1, np.inf, problem.upper)
            moved = problem._replace(upper=opened)
            solver.require(moved, by_daqp(moved), warm=True)
        assert solver.solve(moved, warm=True)[2] == 0


def test_many_rows_may_meet_at_the_optimum(solver):
    """More than there are variables, with copies, sums, and multipliers of zero among them."""
    rng = np.random.default_rng(3)
    for _ in range(150):
        size = rng.integers(2, 10)
        M = rng.integers(-2, 3, (3 * size, size)).astype(float)
        M = np.vstack([M, M[:size], M[:size] + M[size : 2 * size], np.zeros(size)])
        optimum = rng.integers(-3, 4, size).astype(float)
        multipliers = rng.random(len(M)) * (rng.random(len(M)) < 0.3)
        lower = np.where(np.arange(len(M)) < 2, M @ optimum, -np.inf)
        problem = Problem(M, lower, M @ optimum, optimum + multipliers @ M, np.zeros(len(M)))
        solver.require(problem, optimum)


def test_it_is_solved_exactly_when_a_linear_program_finds_it_feasible(solver):
    rng, verdicts = np.random.default_rng(4), []
    for _ in range(120):
        size = rng.integers(1, 10)
        M, upper = rng.standard_normal((3 * size, size)), rng.standard_normal(3 * size) + 0.4
        with_margin = np.c_[M, np.ones(len(M))]
        margin = -linprog(np.r_[np.zeros(size), -1], with_margin, upper, bounds=(-1e3, 1e3)).fun
        if abs(margin) > 1e-3:
            problem = Problem(M, upper - np.inf, upper, np.zeros(size), 0 * upper)
            verdicts.append(solver.solve(problem)[0])
            assert (verdicts[-1] in ("SOLVED", "FREE")) == (margin > 0)
    assert min(verdicts.count("INFEASIBLE"), verdicts.count("SOLVED")) > 20
    # On its way, float may meet a vertex that is too far off to place.
    assert verdicts.count("INACCURATE") <= (2 if solver.precision == "float" else 0)


@pytest.mark.parametrize("growth", [1.05, 1.3, 1.6])
def test_an_unstable_plant_with_every_input_saturated(solver, growth):
    """x(t+1) = growth x(t) + u(t), u = -growth x + v. The rows' condition reaches growth^20."""
    M = np.eye(20) - growth * np.eye(20, k=-1)
    centre = -growth * np.eye(20)[0] * 1.001 / (growth - 1)  # just beyond recovery
    optimum = np.linalg.solve(M, -1 - centre)
    solver.require(Problem(M, -1 - centre, 1 - centre, np.zeros(20), np.zeros(20)), optimum)
    assert solver.values + centre == pytest.approx(-1, abs=1e-5)


def test_it_stops_at_the_cap_and_goes_on_from_there(solver):
    problem = Problem(np.eye(10), np.ones(10), np.full(10, 2.0), np.zeros(10), np.zeros(10))
    assert solver.solve(problem, 6)[::2] == ("OUT_OF_ITERATIONS", 6)
    assert solver.solve(problem, 4, warm=True)[::2] == ("SOLVED", 4)


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize(
    ("lower", "upper", "start", "status"),
    [
        (2, 1, 0, "INFEASIBLE"),
        (np.nan, 2, 0, "INACCURATE"),
        (1, np.nan, 0, "INACCURATE"),
        (np.inf, np.inf, 0, "INACCURATE"),
        (1, 2, np.nan, "INACCURATE"),
        (1, 2, np.inf, "INACCURATE"),
    ],
)
def test_senseless_numbers_are_never_solved(solver, lower, upper, start, status, warm):
    sound = Problem(np.tri(3), np.ones(3), np.full(3, 2.0), np.zeros(3), np.zeros(3))
    solver.solve(sound)
    spoilt = Problem(
        sound.M, np.r_[lower, 1, 1], np.r_[upper, 2, 2], np.r_[start, 0, 0], np.zeros(3)
    )
    assert solver.solve(spoilt, warm=warm)[0] == status
    solver.require(sound, [1, 0, 0], warm=True)


def test_one_senseless_number_among_the_active_rows_is_seen(solver):
    problem = Problem(np.eye(3), np.ones(3), np.full(3, 2.0), np.zeros(3), np.zeros(3))
    solver.solve(problem)
    assert solver.solve(problem._replace(start=np.r_[np.nan, 1, 1]), warm=True)[0] == "INACCURATE"


def test_the_least_distance_to_a_half_plane(solver):
    x, rows = solver.ffi.new("ll_real[2]"), [0.6, 0.8, 1, 0]
    assert solver.lib.ll_least_distance(rows, 2, 2, [2, -np.inf], [np.inf, 5], x)
    assert list(x) == pytest.approx([1.2, 1.6], rel=1e-6)
    assert not solver.lib.ll_least_distance([1, 1], 2, 1, [2, 0], [3, 1], x)
