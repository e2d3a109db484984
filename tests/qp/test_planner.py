"""The two formulations, against reference optima and against each other."""

import itertools
import json

import numpy as np
import pytest
from support import BURSTY, ROOT, mentions, paper, random_scenario, rotation, scenario_of, simulate

from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp_solvers import Daqp
from lossyloop.controller.solving import planner as planner_module
from lossyloop.controller.solving.feasibility import FeasibilityCheck
from lossyloop.controller.solving.matrix_form import MatrixForm
from lossyloop.controller.solving.planner import Planner
from lossyloop.launch import load_scenario, plan, run

OPTIMA = json.loads((ROOT / "tests/data/optima.json").read_text())["cases"]
SOLVERS = ("daqp", "piqp", "ecos", "admm", "clarabel")


def solved(scenario, solver):
    scenario = load_scenario(scenario, {"controller.solver": solver})
    policy, fell_back = scenario.kind.plan(scenario.problem, scenario.plant.x0)
    assert not fell_back
    return policy


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("case", OPTIMA)
def test_reference_optima(case, solver):
    chosen = {f"controller__{key}": case[key] for key in ("protocol", "drift", "mu")}
    policy = solved(paper(channel=case["channel"], controller__zeta=4, **chosen), solver)
    assert policy.objective == pytest.approx(case["objective"], rel=1e-6)
    assert policy.expected_cost == pytest.approx(case["expected_cost"], rel=1e-4)
    # ADMM stops at a millionth of the objective, which is about a thousandth of the bound of 15.
    assert policy.eta == pytest.approx(case["eta"], abs=15e-3 if solver == "admm" else 5e-3)


@pytest.mark.parametrize("mu", [0, 3])
@pytest.mark.parametrize(
    ("seed", "changes"),
    list(
        enumerate(
            [
                {},
                {"controller__protocol": "tp1"},
                {"channel": BURSTY},
                {"channel__delivery": 1},
                {"noise__covariance": 0},
                {"noise__covariance": 0, "channel__delivery": 1},
                {"noise__covariance": [1, 0, 2], "noise__kind": "uniform"},
                {"noise__covariance": np.ones((3, 3))},
                {"controller__memory": 1, "controller__saturation": "clip"},
                {"controller__memory": 0, "controller__drift": "paper"},
                {"controller__horizon": 3, "controller__drift": "off"},
                {"controller__kind": "spc"},
                {"controller__kind": "mpc"},
            ]
        )
    ),
)
def test_formulations_agree(seed, changes, mu):
    scenario = random_scenario(seed, controller__mu=mu, **changes)
    first, *others = (solved(scenario, solver).objective for solver in SOLVERS[:4])
    assert others == pytest.approx([first] * 3, rel=1e-6)


@pytest.mark.parametrize("together", [1, 50])
@pytest.mark.parametrize(
    "scenario",
    [
        paper(controller__mu=0, noise__covariance=5),
        paper(),
        paper(controller__mu=20, controller__protocol="tp1"),
        paper(controller__kind="ppc", controller__horizon=8, plant__u_max=4),
        random_scenario(1, controller__mu=2, controller__memory=1),
        random_scenario(2, noise__covariance=1e-3, plant__u_max=20),
    ],
)
def test_shortcuts_equal_the_plain_solve(scenario, together):
    """Held signs, regions, the idle tail and the unconstrained optimum."""
    qp = QP(scenario.kind.restrict(scenario.problem))
    rng = np.random.default_rng(0)
    states = rng.standard_normal((400, 3)) * rng.choice([1, 5, 30], (400, 1))
    fast = Planner(qp)
    solutions = [fast.solve(group) for group in np.split(states, len(states) // together)]
    assert not any(solution.fell_back.any() for solution in solutions)
    plain = MatrixForm(qp, "piqp", hold_signs=False)
    expected = plain.solve(states, qp.drift.directions(states), qp.drift.margin)
    ours = np.vstack([solution.z for solution in solutions])
    for z, reference, state in zip(ours, expected, states, strict=True):
        objective = qp.policy(reference, state).objective
        assert qp.policy(z, state).objective == pytest.approx(objective, rel=1e-7)
    assert ours == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("mu", [1e-9, 1e-3, 1, 1e3, 1e6, 1e12])
@pytest.mark.parametrize("horizon", [3, 5])
def test_any_mu_solves_without_fallback(mu, horizon):
    scenario = paper(controller__mu=mu, controller__horizon=horizon)
    assert run(scenario, in_process=True).summary["solver_fallbacks"] == 0
    assert solved(scenario, "daqp").objective == pytest.approx(
        solved(scenario, "piqp").objective, rel=1e-6
    )


def test_regions_spare_most_solves(monkeypatch):
    calls, real = [], Daqp.solve
    monkeypatch.setattr(Daqp, "solve", lambda *arguments: calls.append(1) or real(*arguments))
    paths, solves = 60, 100
    simulate(paper(run__steps=3 * solves), paths)
    assert 0 < len(calls) < paths * solves / 4


def test_memory_limits_the_feedback():
    policy = plan(paper(controller__mu=0, controller__memory=1))
    assert policy.theta.shape == (4, 9)
    used = policy.theta.reshape(4, 3, 3).any(axis=2) | (policy.lambda_ != 0)
    assert used.tolist() == np.eye(4, 3, -1, dtype=bool).tolist()


def outward_drift(drift, degrees):
    """The expected drift along x and in the worst component, over the four loss patterns."""
    A, B, p = rotation(0.15), np.array([1.0, 0.0]), 0.3
    x = 100 * np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    controller = {"horizon": 2, "interval": 2, "Qf": 1, "mu": 1e4, "drift": drift}
    scenario = scenario_of(
        A, B, plant__u_max=15, plant__x0=x, channel__delivery=p, controller=controller
    )
    policy, mean = plan(scenario), np.zeros(2)
    for first, second in itertools.product((0, 1), repeat=2):
        later = policy.eta[1] + policy.lambda_[1, 0] * first if second else policy.eta[1] * first
        chance = p ** (first + second) * (1 - p) ** (2 - first - second)
        mean += chance * (A @ B * policy.eta[0] * first + B * later)
    moved = (A @ A).T @ mean
    return moved @ x / 100, (np.sign(x) * moved)[abs(x) > 2].max(), p * scenario.problem.zeta


def test_the_printed_drift_constraint_can_push_outward():
    assert outward_drift("paper", 185)[0] == pytest.approx(0.82, abs=0.005)


def test_the_applied_drift_is_inward_in_every_direction():
    for degrees in range(5, 360, 15):
        radial, worst, margin = outward_drift("applied", degrees)
        assert max(radial, worst) <= -margin + 1e-6 < -0.29


class Faulty:
    accuracy = 1e-9

    def __init__(self, size, value):
        self.size, self.value = size, value

    def solve(self, states, directions, required):
        return np.full((len(states), self.size), self.value)


@pytest.mark.parametrize("answer", [np.nan, np.inf, 2.0, 0.0])
@pytest.mark.parametrize("broken", [("daqp",), ("daqp", "piqp")])
def test_a_bad_solution_is_replaced(monkeypatch, answer, broken):
    """Zero is finite and within the bound, but misses the drift."""
    scenario, real = paper(), planner_module.formulate
    best = plan(scenario).objective
    monkeypatch.setattr(
        planner_module,
        "formulate",
        lambda qp, name: Faulty(qp.layout.size, answer) if name in broken else real(qp, name),
    )
    qp, x0 = QP(scenario.problem), scenario.plant.x0
    with np.errstate(invalid="ignore"):
        (z,), (fell_back,), *_ = Planner(qp).solve(x0[None])
    assert fell_back
    assert qp.peaks(z).max() <= 1
    assert (np.sign(x0) * (qp.drift.rows @ z) <= -qp.drift.margin * (1 - 1e-6)).all()
    assert (qp.policy(z, x0).objective == pytest.approx(best, rel=1e-6)) == (len(broken) == 1)


def test_fallbacks_are_counted_and_warned_of(monkeypatch, caplog):
    monkeypatch.setattr(planner_module, "formulate", lambda qp, _: Faulty(qp.layout.size, np.nan))
    result = run(in_process=True)
    assert result.summary["solver_fallbacks"] == result.summary["solves"] == 100
    assert mentions(caplog.text, "failed", "100 of 100")
    assert result.summary["mean_square_state"] < 300


def test_the_feasibility_check_passes_what_meets_the_bound_and_the_drift():
    qp, rng = QP(paper().problem), np.random.default_rng(0)
    check, failures = FeasibilityCheck(qp), []
    for _ in range(500):
        z, direction = rng.normal(0, 0.09, qp.layout.size), rng.integers(-1, 2, 3)
        eta, theta, lambda_ = qp.layout.unpack(z)
        highest = eta + abs(theta).sum(axis=1) + np.maximum(lambda_, 0).sum(axis=1)
        lowest = eta - abs(theta).sum(axis=1) + np.minimum(lambda_, 0).sum(axis=1)
        inward = (direction * (qp.drift.rows @ z))[direction != 0]
        failures.append(highest.max() > 1 or lowest.min() < -1 or (inward < 0.01).any())
        assert check(z[None], direction[None], 0.01, 1e-9)[0] == failures[-1]
    assert 0.05 < np.mean(failures) < 0.99
