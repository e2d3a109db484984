"""Limits that can be kept are kept, and no default horizon loses an unstable plant."""

import numpy as np
import pytest
from hard_limits import compare_with_cvxpy
from support import BURSTY, KIND_NAMES, loop_of, simulate, slow

import lossyloop
from lossyloop.controller.problem import nominal
from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.solving.planner import Planner

INF = np.inf
# The plan brakes at the last moment, so each state lies on the edge of the feasible set.
TRIPLE_INTEGRATOR = {
    "plant": {
        "continuous": True,
        "dt": 0.1,
        "A": [[0, 1, 0], [0, 0, 1], [0, 0, 0]],
        "B": [0, 0, 1],
        "u_max": 1,
        "x_max": [INF, 0.5, INF],
        "x0": [5, 0, 0],
    },
    "noise": {"covariance": 0},
    "channel": {"delivery": 1},
    "controller": {"kind": "ppc", "horizon": 30, "Q": [50, 1, 0.1], "R": 0.01},
    "run": {"steps": 200},
}


@pytest.mark.parametrize("solver", ["auto", slow("piqp")])
@pytest.mark.parametrize("kind", KIND_NAMES)
def test_a_limit_that_needs_full_braking_is_kept(kind, solver):
    scenario = loop_of(TRIPLE_INTEGRATOR, controller__kind=kind, controller__solver=solver)
    run = lossyloop.run(scenario, in_process=True)
    assert abs(run.states[:, 1]).max() == pytest.approx(0.5, abs=1e-7)
    assert run.summary["average_cost"] == pytest.approx(255.3, abs=0.05)  # of hard MPC in cvxpy
    assert run.summary["limit_violation_percent"] == run.summary["solver_fallbacks"] == 0


@pytest.mark.parametrize("distance", [0.8, 500, 5000])
def test_however_far_the_target_is(distance):
    scenario = loop_of(TRIPLE_INTEGRATOR, plant__x0=[distance, 0, 0], run__steps=60)
    assert abs(simulate(scenario, 1).states[..., 1]).max() <= 0.5 + 1e-6


@pytest.mark.parametrize("kind", ["ppc", "mpc", slow("sparse")])
@pytest.mark.parametrize("variance", [1e-8, 1e-5])
def test_a_little_noise_gives_only_a_little_crossing(kind, variance):
    noisy = {"noise__covariance": variance, "controller__horizon": 14, "run__steps": 40}
    found = simulate(loop_of(TRIPLE_INTEGRATOR, controller__kind=kind, **noisy), 2)
    # Four standard deviations of what the noise adds to the speed in 7 steps of full braking.
    spread = np.sqrt(variance * sum(1 + (0.1 * step) ** 2 for step in range(7)))
    assert abs(found.states[..., 1]).max() <= 0.5 + 4 * spread


@pytest.mark.parametrize("kind", KIND_NAMES)
def test_a_limit_that_cannot_be_kept_is_crossed_no_more_than_it_must_be(kind):
    start = {"plant__x0": [5, -0.3, -1], "controller__kind": kind, "run__steps": 30}
    speeds = simulate(loop_of(TRIPLE_INTEGRATOR, **start), 1).states[..., 1]
    assert speeds.min() == pytest.approx(-0.3 - 1**2 / 2, abs=1e-6)  # under full braking


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("problems", [4, 30])
def test_badly_scaled_problems_give_the_first_input_of_hard_limits(problems):
    """benchmarks/state_limits.py tries 200, with every solver."""
    found = compare_with_cvxpy(problems, ["daqp", "piqp"])
    assert found.largest_error < 1e-4
    assert found.binding >= problems / 4


@pytest.mark.parametrize("x_max", [INF, 10])
@pytest.mark.parametrize(
    ("pole", "link"),
    [(1.2, {"delivery": 0.7}), (1.5, {"delivery": 0.85}), (2, {"delivery": 0.95}), (1.15, BURSTY)],
)
@pytest.mark.parametrize("kind", KIND_NAMES)
def test_the_default_horizon_holds_an_unstable_plant(kind, pole, link, x_max):
    plant = {"A": pole, "B": 1, "u_max": 5, "x0": 0.1, "x_max": x_max}
    tables = {"plant": plant, "noise": {"covariance": 0.01}, "channel": link}
    scenario = loop_of(tables, controller__kind=kind)
    gain = -lossyloop.plan(scenario).eta[0] / 0.1
    # The second moments of x+ = (pole - nu * gain) x, in each state of the link.
    law = scenario.problem.links[0].losses
    factors = law.delivery * (pole - gain) ** 2 + (1 - law.delivery) * pole**2
    assert abs(np.linalg.eigvals(law.transition * factors)).max() < 0.95


def test_so_does_that_of_sparse_where_plans_come_late():
    plant = {"A": 1.2, "B": 1, "u_max": 5, "x_max": 10, "dt": 1}
    link = {"delivery": 0.8, "delay": 1}
    tables = {"plant": plant, "noise": {"covariance": 0.01}, "channel": link, "run": {"steps": 100}}
    assert np.median(simulate(loop_of(tables, controller__kind="sparse"), 2).states ** 2) < 0.1


def test_only_a_plan_that_cannot_keep_the_limits_is_softened():
    planner = Planner(QP(nominal(loop_of(TRIPLE_INTEGRATOR).problem)))
    # Full braking takes a^2 / 2 more off the speed.
    states = np.array([[0.01, 0, 0], [5, -0.3, -0.6], [5, -0.3199, -0.6], [5, -0.33, -0.6]])
    solution = planner.solve(states)
    assert solution.softened.tolist() == [False, False, False, True]
    assert not solution.fell_back.any()
