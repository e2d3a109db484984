"""Plants in any coordinates and any units."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, solve_discrete_are
from support import paper, random_scenario, rotation, scenario_of

from lossyloop.controller.riccati import riccati
from lossyloop.launch import load_scenario, run

UNIT_BLOCKS = [np.eye(1), -np.eye(1), rotation(0.7), rotation(2.1)]
SCHUR_BLOCKS = [np.zeros((1, 1)), 0.9 * rotation(1.2), np.array([[0.5, 1.0], [0.0, 0.5]])]


@pytest.mark.slow
@given(
    unit=st.lists(st.integers(0, 3), min_size=1, max_size=4),
    schur=st.lists(st.integers(0, 2), max_size=2),
    spare_inputs=st.integers(0, 1),
    mu=st.sampled_from([0, 5]),
    seed=st.integers(0, 10**6),
)
def test_skewed_lyapunov_stable_plants(unit, schur, spare_inputs, mu, seed):
    rng = np.random.default_rng(seed)
    orthogonal = block_diag(*(UNIT_BLOCKS[i] for i in unit))
    split = block_diag(orthogonal, *(SCHUR_BLOCKS[i] for i in schur))
    states, lasting = len(split), len(orthogonal)
    # An eigenvalue repeated k times needs k inputs.
    B = rng.standard_normal((states, max(map(unit.count, unit)) + spare_inputs))
    left, right = (np.linalg.qr(rng.standard_normal((states, states)))[0] for _ in range(2))
    T = left * np.geomspace(1, 30, states) @ right
    A = T @ split @ np.linalg.inv(T)
    scenario = scenario_of(
        A, T @ B, plant__x0=T @ np.full(states, 20), controller__mu=mu, run__steps=20
    )

    modes = scenario.problem.modes
    assert modes.A_o.T @ modes.A_o == pytest.approx(np.eye(lasting), abs=1e-8)
    assert modes.projection @ A == pytest.approx(modes.A_o @ modes.projection, abs=1e-8)
    assert np.linalg.matrix_rank(modes.projection) == lasting
    reach = [np.linalg.matrix_power(orthogonal, k) @ B[:lasting] for k in range(lasting)]
    ranks = [np.linalg.matrix_rank(np.hstack(reach[: k + 1]), 1e-9) for k in range(lasting)]
    assert modes.reachability_index == 1 + ranks.index(lasting)
    assert not scenario.reasons
    assert run(scenario, in_process=True).summary["solver_fallbacks"] == 0


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("what", ["inputs", "one input", "cost"])
@pytest.mark.parametrize(("solver", "tolerance"), [("daqp", 1e-7), ("piqp", 1e-3)])
def test_units_do_not_change_the_trajectory(what, factor, solver, tolerance):
    base = random_scenario(7, plant__x0=[30, -20, 10], controller__solver=solver, run__steps=60)
    problem = base.problem
    if what == "cost":
        changes = {"controller.Q": problem.Q * factor, "controller.R": problem.R * factor}
    else:
        scale = np.array([factor, factor if what == "inputs" else 1])
        changes = {
            "plant.B": base.plant.B / scale,
            "plant.u_max": base.plant.u_max * scale,
            "controller.R": problem.R / np.outer(scale, scale),
        }
    before, after = (run(each, in_process=True) for each in (base, load_scenario(base, changes)))
    assert after.summary["solver_fallbacks"] == 0
    assert after.states == pytest.approx(before.states, abs=tolerance)


@pytest.mark.parametrize("mu", [0, 1e-5])
def test_a_plant_that_moves_by_micrometres(mu):
    small = paper(
        noise__covariance=1e-12,
        plant__u_max=15e-6,
        plant__x0=1e-5,
        controller__mu=mu,
        controller__epsilon=0,
    )
    ours, theirs = (
        run(load_scenario(small, {"controller.solver": name}), in_process=True).summary
        for name in ("auto", "piqp")
    )
    assert ours["solver_fallbacks"] == 0
    assert ours["average_cost"] == pytest.approx(theirs["average_cost"], rel=1e-3, abs=0)


def test_a_plant_that_is_already_split_keeps_its_coordinates():
    modes = paper().problem.modes
    assert (modes.projection == np.eye(3)).all()
    assert modes.zeta_max(3) == pytest.approx(4.8232, abs=5e-5)


def test_a_stable_plant_needs_no_drift_and_solves_every_step():
    problem = scenario_of([[0.5]], [1]).problem
    assert (problem.has_drift, problem.interval) == (False, 1)


@given(st.integers(0, 10**6))
def test_riccati_equals_scipy(seed):
    A, B, C = np.random.default_rng(seed).standard_normal((3, 4, 4))
    arguments = A, B[:, :2], C @ C.T, np.diag([1.0, 3.0])
    assert riccati(*arguments) == pytest.approx(solve_discrete_are(*arguments), rel=1e-6)
