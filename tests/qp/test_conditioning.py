"""Unstable plants, long horizons and uneven units, against LQR and against a sparse program."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from plants import CART_POLE, random_plant, random_units
from scipy.linalg import solve_discrete_are
from support import BURSTY, KIND_NAMES, cli, paper, random_scenario, scenario_of, sets

from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.stabilised import StabilisedCost
from lossyloop.controller.qp_solvers import Daqp
from lossyloop.controller.solving.planner import Planner
from lossyloop.launch import ScenarioError, load_run, load_scenario, plan, run
from lossyloop.scenario.resolved import Scenario
from lossyloop.study import check, sweep

DOUBLING = {
    "plant": {"A": [[2, 1], [0, 0.5]], "B": [0, 1], "u_max": 20, "x0": [0.1, 0]},
    "noise": {"covariance": 1e-4},
    "channel": {"delivery": 1},
}
CART = {
    "plant": CART_POLE,
    "noise": {"kind": "uniform", "covariance": [3e-9, 2e-6, 3e-8, 6e-4]},
    "channel": {"delivery": 1},
    "controller": {"kind": "ppc", "horizon": 200, "Q": [100, 10, 100, 10], "R": 0.1},
    "run": {"steps": 250},
}


@pytest.mark.parametrize("horizon", [4, 10, 20, 200])
@pytest.mark.parametrize("kind", KIND_NAMES)
def test_the_first_input_is_that_of_lqr_at_any_horizon(kind, horizon):
    scenario = load_scenario(DOUBLING, {"controller.kind": kind, "controller.horizon": horizon})
    assert plan(scenario).eta[0] == pytest.approx(-0.28430703, abs=1e-8)


def test_the_expected_cost_is_that_of_lqr():
    scenario = load_scenario(DOUBLING, {"controller.kind": "ppc", "controller.horizon": 200})
    P = solve_discrete_are(scenario.plant.A, scenario.plant.B, np.eye(2), np.eye(1))
    assert plan(scenario).expected_cost == pytest.approx(0.01 * P[0, 0], rel=1e-9)


def test_the_cart_pole_at_horizon_200():
    result = run(CART, in_process=True)
    assert result.commands[0, 0] == pytest.approx(2.34005, abs=1e-5)
    assert result.summary["average_cost"] == pytest.approx(0.36, abs=0.01)
    assert result.summary["solver_fallbacks"] == 0


@pytest.mark.parametrize("kind", ["sparse", "spc", "mpc", "guarded-ppc"])
def test_every_kind_takes_the_cart_pole_at_horizon_200(kind):
    loose = {"controller.kind": kind, "plant.u_max": 1e5}
    assert plan(load_scenario(CART, loose)).eta[0] == pytest.approx(2.34005, abs=1e-5)


@pytest.mark.long
@pytest.mark.slow
def test_random_plants_in_uneven_units_get_the_lqr_input():
    """The reference is computed in even units, which the product never sees."""
    refused, cases = 0, list(itertools.product(["stable", "marginal", "unstable"], KIND_NAMES)) * 8
    for seed, (stability, kind) in enumerate(cases):
        rng = np.random.default_rng(seed)
        A, B = random_plant(rng, stability)
        states, inputs = B.shape
        Q, R = rng.uniform(0.1, 10, states), 10 ** rng.uniform(-3, 1, inputs)
        x0, P = rng.standard_normal(states), solve_discrete_are(A, B, np.diag(Q), np.diag(R))
        expected = -np.linalg.solve(np.diag(R) + B.T @ P @ B, B.T @ P @ A @ x0)
        s, t = random_units(rng, states), random_units(rng, inputs)
        longest = 40 if paper(controller__kind=kind).kind.feedback else 200
        horizon = int(rng.choice([5, 30, longest]))
        try:
            scenario = scenario_of(
                s[:, None] * A / s,
                s[:, None] * B / t,
                plant__continuous=False,
                plant__x0=s * x0,
                plant__u_max=t * 1e10,
                noise__covariance=1e-4 * s**2,
                channel__delivery=1,
                controller={"kind": kind, "horizon": horizon, "Q": Q / s**2, "R": R / t**2},
            )
            first = plan(scenario).eta[:inputs] / t
        except ScenarioError:
            refused += 1
            continue
        assert first == pytest.approx(expected, abs=1e-6 * abs(expected).max()), seed
    assert refused <= len(cases) // 50


CASES = [
    {"channel__delivery": 1},
    {"channel__delivery": 1, "controller__mu": 2},
    {"channel__delivery": 1, "controller__mu": 2, "controller__memory": 1},
    {"channel__delivery": 1, "noise__covariance": np.ones((3, 3))},
    {},
    {"controller__mu": 2, "controller__protocol": "tp1"},
    {"controller__interval": 1},
    {"controller__interval": 1, "channel": BURSTY, "controller__mu": 1},
    {"controller__interval": 1, "channel__delivery": 0, "controller__mu": 1},
    {"controller__interval": 1, "controller__kind": "spc", "noise__covariance": [1, 0, 2]},
    {"controller__interval": 1, "controller__memory": 0, "channel": BURSTY},
    {"controller__interval": 1, "controller__memory": 2},
    {"controller__kind": "mpc"},
]


def qp_of(seed, changes):
    scenario = random_scenario(seed, controller__horizon=5, controller__radius=1, **changes)
    return QP(scenario.kind.restrict(scenario.problem))


@pytest.mark.parametrize(("seed", "changes"), list(enumerate(CASES)))
def test_stabilised_variables_span_every_policy_at_its_plain_cost(seed, changes):
    qp, rng = qp_of(seed, changes), np.random.default_rng(seed)
    cost, x = StabilisedCost(qp), rng.standard_normal(3)
    basis = cost.directions[0].toarray()
    assert np.linalg.matrix_rank(basis) == qp.layout.size
    for v in rng.standard_normal((3, qp.layout.size)):
        z = cost.gain @ x + cost.rest + basis @ v
        assert cost(v, x) == pytest.approx(qp.cost(z, x), rel=1e-9)


@pytest.mark.parametrize(("seed", "changes"), list(enumerate(CASES)))
def test_both_forms_reach_the_same_constrained_optimum(seed, changes, monkeypatch):
    qp = qp_of(seed, changes)
    states = np.random.default_rng(seed).standard_normal((3, 3)) * [[0.1], [5], [50]]
    plain = [Planner(qp).policy(x)[0].objective for x in states]
    monkeypatch.setattr("lossyloop.controller.solving.planner.needs_stabilising", lambda _: True)
    policies, fell_back = zip(*(Planner(qp).policy(x) for x in states), strict=True)
    assert not any(fell_back)
    assert [policy.objective for policy in policies] == pytest.approx(plain, rel=1e-6)


@pytest.mark.parametrize("solver", ["auto", "piqp", "ecos"])
def test_saturated_inputs_equal_those_of_a_program_that_keeps_the_states(solver):
    scenario = load_scenario(CART, {"plant.x0": [0, 0, 0.6, 0], "controller.solver": solver})
    problem, x, u = scenario.problem, cp.Variable((201, 4)), cp.Variable((200, 1))
    cost = cp.sum_squares(x[:-1] @ np.sqrt(problem.Q)) + 0.1 * cp.sum_squares(u)
    moves = x[1:] == x[:-1] @ problem.plant.A.T + u @ problem.plant.B.T
    reference = cp.Problem(
        cp.Minimize(cost + cp.quad_form(x[-1], problem.Qf)),
        [x[0] == problem.plant.x0, moves, cp.abs(u) <= 10],
    )
    reference.solve(solver="CLARABEL", tol_gap_rel=1e-12, tol_gap_abs=1e-12)
    policy = plan(scenario)
    assert (abs(policy.eta) > 9.999).sum() > 10
    assert policy.eta == pytest.approx(u.value[:, 0], abs=1e-4)
    assert policy.expected_cost == pytest.approx(reference.value, rel=1e-7)


def test_an_answer_that_is_feasible_but_not_optimal_is_caught(monkeypatch):
    real = Daqp.solve_cold

    def nudged(*arguments):
        v, multipliers = real(*arguments)
        return v + 1e-4 * np.eye(len(v))[100], multipliers

    scenario = load_scenario(CART, {"plant.x0": [0, 0, 0.6, 0]})
    assert not scenario.design.first_policy()[1]
    monkeypatch.setattr(Daqp, "solve_cold", nudged)
    assert scenario.design.first_policy()[1]


def test_a_pole_beyond_saving_is_still_pushed_back():
    result = run(load_scenario(CART, {"plant.x0": [0, 0, 2, 0], "run.steps": 3}), in_process=True)
    assert result.applied[:, 0] == pytest.approx(10)


def test_on_a_lossy_link_a_long_horizon_still_gives_the_lqr_input():
    """The later inputs can answer the loss of the first, so it need not hedge."""
    scenario = load_scenario(
        DOUBLING, {"channel.delivery": 0.8, "controller.horizon": 30, "plant.u_max": 100}
    )
    assert plan(scenario).eta[0] == pytest.approx(-0.28430703, abs=1e-8)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"channel.delivery": 0.8, "controller.interval": 2}, "answer every loss"),
        ({"channel.delivery": 0.8, "controller.memory": 2}, "answer every loss"),
        ({"controller.interval": 2, "controller.memory": 2}, "forgets noise"),
        ({"plant.u_max": 2}, "exceeds the input bound"),
    ],
)
def test_what_rounding_would_decide_is_refused_with_a_horizon_that_works(changes, cause):
    scenario = load_scenario(DOUBLING, {"controller.horizon": 40} | changes)
    for command in (plan, run, check, sweep):
        with pytest.raises(ScenarioError, match=rf"horizon is 40.*{cause}.*to 15 or less"):
            command(scenario)
    assert np.isfinite(plan(load_scenario(scenario, {"controller.horizon": 15})).objective)


def test_a_stored_run_of_a_refused_program_still_opens(monkeypatch):
    changes = {"controller.horizon": 20, "plant.u_max": 2, "run.steps": 2}
    with monkeypatch.context() as patch:
        patch.setattr(Scenario, "require_accuracy", lambda _: None)
        run(load_scenario(DOUBLING, changes), out="old", in_process=True)
    assert len(load_run("old").states) == 2
    assert "accurately" in cli("run", "old/scenario.toml", *sets(run__seed=1), status=2).stderr
