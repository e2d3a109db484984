"""ADMM against the cvxpy form of the theorem and against PIQP, and the choice of solver."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from plants import TEXTBOOK
from support import BURSTY, ROOT, paper, random_scenario, scenario_of

from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.limits.rows import limit_rows
from lossyloop.controller.qp.policy import DROPOUT, Layout
from lossyloop.controller.solving.admm import iteration as admm_module
from lossyloop.controller.solving.admm.iteration import Admm
from lossyloop.controller.solving.admm.split import Split
from lossyloop.controller.solving.choice import first_solver, solves_in_batches
from lossyloop.controller.solving.planner import Planner, formulate
from lossyloop.launch import load_run, load_scenario, run

UNSTABLE = {"plant__A": [[1.15, 0.4, 0], [0, 0.9, 0.3], [0.1, 0, -1.05]]}
VARIANTS = [
    {},
    {"channel": BURSTY, "controller__protocol": "tp1"},
    {"controller__memory": 1},
    {"controller__memory": 2, "noise__covariance": [1, 0, 1e-4]},
    {"controller__radius": 0.5},
    {"controller__radius": 0.5, "plant__u_max": [0.02, 30]},
    {"controller__kind": "ppc"},
    UNSTABLE,
]


def qp_of(scenario):
    return QP(scenario.kind.restrict(scenario.problem))


def some_states(count, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((count, 3)) * rng.choice([0.3, 2, 6], (count, 1))


def by_admm_alone(qp, states):
    directions = qp.drift.directions(states)
    required = np.full(directions.shape, qp.drift.margin)
    return Admm(qp, Split(qp)).solve(states, directions, required)


def by(solver, qp, states):
    directions = qp.drift.directions(states)
    return formulate(qp, solver).solve(states, directions, qp.drift.margin)


def objectives(qp, solutions, states):
    pairs = zip(solutions, states, strict=True)
    return np.array([qp.policy(z, state).objective for z, state in pairs])


@pytest.mark.parametrize("mu", [0, 3])
@pytest.mark.parametrize(("seed", "changes"), list(enumerate(VARIANTS)))
def test_it_reaches_the_theorems_optimum_within_the_constraints(seed, changes, mu):
    qp = qp_of(random_scenario(seed, controller__mu=mu, controller__horizon=5, **changes))
    states = some_states(8, seed)
    z = by_admm_alone(qp, states)
    proven = ~np.isnan(z[:, 0])
    very_unequal_bounds = "plant__u_max" in changes  # with mu > 0, most are then left to PIQP
    assert proven.sum() >= (1 if very_unequal_bounds and mu else 5)
    z, states = z[proven], states[proven]
    expected = objectives(qp, by("clarabel", qp, states), states)
    assert objectives(qp, z, states) == pytest.approx(expected, rel=1e-6)
    assert qp.peaks(z).max() <= 1 + 1e-15
    directions = qp.drift.directions(states)
    inward = directions * (z @ qp.drift.rows.T)
    assert (inward[directions != 0] >= qp.drift.margin).all()


def by_cvxpy(qp, state):
    """The condensed cost and the drift, within uneven bounds and hard limits. NaN if infeasible."""
    plant, layout, z = qp.problem.plant, qp.layout, cp.Variable(qp.layout.size)
    cost = sum(cp.quad_form(z[index], cp.psd_wrap(block)) for index, block in qp.cost.blocks)
    cost += 2 * (qp.cost.coupling @ state + qp.cost.linear) @ z
    largest = [cp.norm_inf(z[first:end]) for first, end in pairwise(layout.step_starts)]
    cost += qp.problem.mu * layout.u_max.max() * sum(largest)
    in_row = np.eye(len(layout.offsets))[:, qp.row]
    eta, dropout = z[layout.offsets], in_row * (qp.signal == DROPOUT)
    noise = in_row * (qp.signal > DROPOUT) @ cp.abs(z)
    rules = [
        eta + dropout @ cp.pos(z) + noise <= np.tile(plant.u_max / layout.u_max, layout.horizon),
        eta - dropout @ cp.neg(z) - noise >= np.tile(plant.u_min / layout.u_max, layout.horizon),
    ]
    for row, direction in zip(qp.drift.rows, qp.drift.directions(state), strict=True):
        rules += [direction * row @ z >= qp.drift.margin] if direction else []
    if plant.limits:
        limits, _ = limit_rows(qp, qp.problem.margins)
        predicted = limits.on_state @ state + limits.on_policy @ z
        rules += [predicted >= limits.lower, predicted <= limits.upper]
    cp.Problem(cp.Minimize(cost), rules).solve(solver="CLARABEL")
    return np.full(layout.size, np.nan) if z.value is None else z.value


UNEVEN = {"plant__u_min": [-0.5, -3], "plant__u_max": [2, 1]}
LIMITED = {"plant__x_max": [4, np.inf, 5], "plant__x0": [0, 0, 0], "noise__covariance": 0.05}


@pytest.mark.parametrize("mu", [0, 3])
@pytest.mark.parametrize(
    "changes",
    [UNEVEN | {"controller__radius": 2}, UNEVEN | UNSTABLE, LIMITED, LIMITED | UNEVEN],
    ids=["uneven", "unstable", "limited", "both"],
)
def test_uneven_bounds_and_limits_give_the_optimum_too(changes, mu):
    settings = {"controller__solver": "admm", "controller__memory": 2, "controller__mu": mu}
    qp, states = qp_of(random_scenario(4, **settings, **changes)), some_states(6, 1)
    z, fell_back, *_ = Planner(qp).solve(states)
    expected = np.array([by_cvxpy(qp, state) for state in states])
    feasible = ~np.isnan(expected[:, 0])
    assert feasible.sum() >= 4 and not fell_back.any()
    found = objectives(qp, z[feasible], states[feasible])
    assert found == pytest.approx(objectives(qp, expected[feasible], states[feasible]))


@pytest.mark.parametrize("name", ["dc motor", "coupled tanks", "two masses", "LC filter"])
def test_plants_in_their_own_units(name):
    settings = {"controller.kind": "sparse", "controller.horizon": 8, "controller.mu": 1e-3}
    scenario = load_scenario(TEXTBOOK[name], settings)
    qp, states = qp_of(scenario), np.outer([1, -0.1], scenario.plant.x0)
    expected = objectives(qp, by("piqp", qp, states), states)
    found = objectives(qp, by("admm", qp, states), states)
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("mu", [0, 100])
def test_the_bound_is_below_the_optimum_from_the_first_iteration(monkeypatch, mu):
    """Otherwise it would prove nothing."""
    qp, states = qp_of(paper(controller__mu=mu)), 5 * some_states(20)
    optima = objectives(qp, by("daqp", qp, states), states)
    shares, real = [], Admm.lower_bound

    def watched(self, paths, multipliers):
        bound = real(self, paths, multipliers)
        shares.extend(2 * (bound + paths.idle_cost) / optima[paths.number])
        return bound

    monkeypatch.setattr(admm_module, "ROUND", 1)
    monkeypatch.setattr(Admm, "lower_bound", watched)
    by_admm_alone(qp, states)
    assert min(shares) < 0.999 < max(shares) <= 1 + 1e-9


def test_its_zeros_are_those_of_an_active_set_solver():
    qp, states = qp_of(paper(controller__mu=300)), 3 * some_states(30)
    starts = qp.layout.step_starts[:-1]
    ours, exact = (
        np.maximum.reduceat(abs(by(solver, qp, states)), starts, axis=1) == 0
        for solver in ("admm", "daqp")
    )
    assert 0.1 < exact.mean() < 0.9
    assert (ours == exact).all()


def test_an_input_with_nothing_to_do_is_exactly_zero():
    A, x0 = np.diag([0.9, 0.9]), [30, 0]
    scenario = scenario_of(A, np.eye(2), plant__x0=x0, noise__covariance=0, controller__horizon=5)
    qp = qp_of(scenario)
    (z,) = by_admm_alone(qp, scenario.plant.x0[None])
    assert z[qp.row % 2 == 0].any()
    assert not z[qp.row % 2 == 1].any()


@pytest.mark.parametrize("solver", ["admm", "daqp"])
@pytest.mark.parametrize("mu", [0, 3])
def test_a_path_does_not_depend_on_its_company(solver, mu):
    settings = {"controller__solver": solver, "controller__mu": mu, "controller__radius": 1}
    qp = qp_of(random_scenario(1, **settings))
    states = some_states(300)
    states[::30] *= 1e4  # some of these are left to PIQP
    together = Planner(qp).solve(states)
    assert not together.fell_back.any()
    planner = Planner(qp)
    for chosen in ([7], [30], [299], np.arange(300)[::-10], np.arange(0, 300, 15)):
        assert planner.solve(states[chosen]).z == pytest.approx(together.z[chosen], abs=1e-9)


def test_what_it_cannot_prove_goes_to_piqp(monkeypatch):
    monkeypatch.setattr(admm_module, "MOST_ROUNDS", 3)
    qp = qp_of(random_scenario(0, controller__mu=1, controller__solver="admm"))
    states = some_states(20)
    assert 0 < np.isnan(by_admm_alone(qp, states)[:, 0]).sum() < 20
    z, fell_back, *_ = Planner(qp).solve(states)
    assert not fell_back.any()
    expected = objectives(qp, by("daqp", qp, states), states)
    assert objectives(qp, z, states) == pytest.approx(expected, rel=1e-6)


def test_the_drift_can_be_measured_from_a_base():
    states = 3 * some_states(10)
    solutions = []
    for solver in ("admm", "daqp"):
        qp = qp_of(paper(controller__solver=solver))
        base = -0.5 * qp.drift.directions(states) @ qp.drift.backup.T
        z, fell_back, *_ = Planner(qp).solve(states, base=base)
        assert not fell_back.any()
        solutions.append(objectives(qp, z, states))
    assert solutions[0] == pytest.approx(solutions[1], rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "solver"),
    [
        ({"controller__horizon": 4}, "daqp"),
        ({}, "admm"),
        ({"controller__mu": 1}, "admm"),
        ({"controller__mu": 1, "controller__horizon": 6}, "piqp"),
        ({"controller__mu": 1, "channel__delivery": 1}, "piqp"),
        ({"noise__covariance": np.ones((3, 3)), "controller__solver": "admm"}, "piqp"),
        (UNSTABLE | {"controller__horizon": 20}, "piqp"),
    ],
)
def test_the_choice_of_solver(changes, solver):
    problem = random_scenario(
        0, **{"controller__horizon": 10, "controller__mu": 0} | changes
    ).problem
    assert first_solver(problem, Layout(problem).size) == solver
    assert solves_in_batches(problem) == (solver != "piqp")


def test_a_stored_run_of_the_papers_example_repeats():
    stored = load_run(ROOT / "tests/data/format-1/run")
    again = run(stored.scenario, in_process=True)
    assert again.states == pytest.approx(stored.states, abs=1e-9)
    assert (again.sent == stored.sent).all()
