"""Exact timing, against small steps, matrix exponentials and Nilsson's Riccati equation."""

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm, solve_discrete_are
from small_steps import SERVO, simulate_gain
from support import assert_sweep_equals_runs, example, loop_of, simulate

import lossyloop
from lossyloop import ScenarioError
from lossyloop.plant.held_input import HeldInput

A, B, K = [[0, 1], [0, -10]], [[0], [2000]], [150, 0.45]
Q, R, DT = np.diag([1e4, 0]), 1e-3, 0.001
PLANTS = {
    "servo": (A, B, DT),
    "unstable": ([[0, 1], [30, 0]], [[0], [1]], 0.2),
    "stiff": ([[-1e5, 1e5], [0, -0.1]], [[0], [1]], 0.1),
    "badly scaled": ([[0, 1e6], [-4e-4, -1]], [[0], [1e-5]], 0.3),
}


@pytest.mark.parametrize("name", PLANTS)
def test_a_part_of_a_step_is_the_exponential_and_its_integral(name):
    A, B, dt = (np.array(each, float) for each in PLANTS[name])
    F, W = np.block([[A, B], [np.zeros((1, 3))]]) * dt, np.diag([3.0, 0.5, 0.1])
    held, durations = HeldInput(A, B, dt, W), np.array([0, 1e-5, 0.37, 1])
    z = np.random.default_rng(0).standard_normal((4, 3))
    for start, duration, end, cost in zip(z, durations, *held.move(z, durations), strict=True):

        def rate(time, start=start):
            moved = expm(F * time) @ start
            return moved @ W @ moved

        assert end == pytest.approx(expm(F * duration) @ start, rel=1e-9)
        assert cost == pytest.approx(quad_vec(rate, 0, duration, points=[1e-4, 1e-3])[0], rel=1e-7)
        assert start @ held.over(duration).cost @ start == pytest.approx(cost, rel=1e-9)


@pytest.mark.parametrize("idle", ["hold", "zero"])
@pytest.mark.parametrize("longest", [0.5, 3])
def test_replayed_delays_give_the_trajectory_of_small_steps(idle, longest):
    rng, steps = np.random.default_rng(1), 40
    sensed, commanded = rng.integers(100 * longest, size=(2, steps)) / 100
    sensed[rng.random(steps) < 0.2] = commanded[rng.random(steps) < 0.2] = np.nan
    sensed[-4:] = np.nan  # so that the log's repeat overtakes nothing
    scenario = loop_of(
        SERVO,
        plant__x0=[0.01, 0],
        noise__intensity=0,
        channel={"delays": commanded * DT},
        sensor={"channel": {"delays": sensed * DT}},
        actuator__idle=idle,
        controller__K=[20, 0.1],
        controller__compute_time=0.13 * DT,
        run__steps=steps,
    )
    transits = (np.nan_to_num(each, nan=np.inf)[:, None] for each in (sensed, commanded + 0.13))
    loop = A, B, [20, 0.1], Q, R, DT, [0.01, 0]
    states, costs = simulate_gain(*loop, *transits, holds=idle == "hold")
    run = lossyloop.run(scenario, in_process=True)
    np.testing.assert_allclose(run.states, states[:, 0], rtol=1e-9, atol=1e-12)
    assert run.summary["average_cost"] == pytest.approx(costs.mean(), rel=1e-8)
    taken = np.flatnonzero(~np.isnan(run.took_effect))
    sent = taken - run.plan_age[taken].astype(int)
    expected = (sent + sensed[sent] + 0.13 + commanded[sent]) * DT
    assert taken * DT + run.took_effect[taken] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("link", "cost"),
    [
        ({"delay": 0.3e-3}, 3.39306e-5),
        ({"delay": 0.6e-3, "jitter": 0.3e-3}, 7.05326e-5),
    ],
)
def test_a_sweep_of_the_servo_has_the_known_cost(link, cost):
    scenario = loop_of(SERVO, channel={"delivery": 1} | link, run__steps=500)
    (cell,) = lossyloop.sweep(scenario, paths=100, warmup=50, jobs=1).cells
    assert abs(cell["average_cost"] - cost) < 3 * cell["average_cost_stderr"] < 0.05 * cost


def best_held_gain(delay):
    """On (x, the input in force), for a fixed delay within a step."""
    F, W = np.block([[np.array(A), np.array(B)], [np.zeros((1, 3))]]) * DT, np.diag([1e4, 0, R])

    def cost(duration):
        return quad_vec(lambda t: expm(F.T * t) @ W @ expm(F * t), 0, duration)[0]

    switch = np.vstack([np.pad(expm(F * delay)[:2], ((0, 0), (0, 1))), [0, 0, 0, 1]])
    M = np.pad(cost(delay), (0, 1)) + switch.T @ cost(1 - delay) @ switch
    step = expm(F * (1 - delay)) @ switch
    moves, pushes, M = step[:, :3], step[:, 3:], (M + M.T) / 2
    P = solve_discrete_are(moves, pushes, M[:3, :3], M[3:, 3:], s=M[:3, 3:])
    return np.linalg.solve(M[3:, 3:] + pushes.T @ P @ pushes, pushes.T @ P @ moves + M[3:, :3])


@pytest.mark.parametrize("kind", ["lqr", "mpc", "ppc"])
@pytest.mark.parametrize("delay", [0.3, 0.9])
def test_our_controllers_are_optimal_for_a_fixed_delay(kind, delay):
    scenario = loop_of(SERVO, channel__delay=delay * DT, controller__kind=kind, run__steps=30)
    run = lossyloop.run(scenario, in_process=True)
    z = np.column_stack([run.states[1:], run.applied[:-1]])
    np.testing.assert_allclose(run.applied[1:], -z @ best_held_gain(delay).T, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    ("delay", "jitter", "delivery", "best_held", "allowed"),
    [
        (0, 0, 1, 7.45741e-6, 1.1),
        (0.3, 0, 1, 1.35559e-5, 1.1),
        (0.6, 0, 1, 2.24374e-5, 1.1),
        (0.6, 0.3, 1, 3.60164e-5, 1.25),
        (0.6, 0.3, 0.9, 6.78172e-5, 1.25),
        (0.9, 0, 1, 3.46144e-5, 1.1),
    ],
)
def test_ppc_is_near_the_best_held_input(delay, jitter, delivery, best_held, allowed):
    link = {"delivery": delivery, "delay": delay * DT, "jitter": jitter * DT}
    scenario = loop_of(SERVO, channel=link, controller__kind="ppc", run__steps=300)
    assert simulate(scenario, 50).costs[20:].mean() < allowed * best_held


def test_the_filter_allows_for_the_input_that_changes_within_a_step():
    """Without noise, an estimate that starts right stays right."""
    scenario = loop_of(
        SERVO,
        plant__x0=[0.01, 0],
        truth={"B": [0, 2000], "noisy": False},
        sensor={"C": [1, 0]},
        channel={"delivery": 1, "delay": 1.4 * DT},
        controller__kind="ppc",
        run__steps=20,
    )
    run = lossyloop.run(scenario, in_process=True)
    assert abs(run.applied).max() > 0.1
    np.testing.assert_allclose(run.estimates, run.states, atol=1e-9)


@pytest.mark.parametrize("kind", ["ppc", "guarded-ppc", "sparse", "mpc", "lqr"])
@pytest.mark.parametrize("changes", [{}, {"channel__jitter": 0, "channel__delay": 0.008}])
def test_a_sweep_is_its_runs(kind, changes):
    scenario = example(
        "cart-pole",
        actuator__timing="exact",
        controller={"kind": kind, "Q": [10, 1, 100, 1], "R": 0.1},
        run__steps=40,
        **changes,
    )
    assert_sweep_equals_runs(scenario, paths=2, tolerance=1e-6)


@pytest.mark.slow
def test_four_processes_one_process_a_sweep_and_the_stored_scenario_agree():
    scenario = example("cart-pole", actuator__timing="exact", run__steps=60)
    four = lossyloop.run(scenario, out="four")
    again = lossyloop.run(lossyloop.load_run("four").scenario, out="one", in_process=True)
    assert (four.folder / "steps.csv").read_bytes() == (again.folder / "steps.csv").read_bytes()
    swept = simulate(scenario, 2)
    assert swept.states[:, 0] == pytest.approx(four.states, abs=1e-9)
    assert swept.costs[:, 0].mean() == pytest.approx(four.summary["average_cost"])


@pytest.mark.parametrize("changes", [{}, {"noise__mean": [0, 0.01], "plant__x_op": [0.1, 0]}])
def test_a_plant_that_is_code_moves_and_costs_as_its_matrices_do(tmp_path, changes):
    code = tmp_path / "servo.py"
    code.write_text("def derivative(x, u):\n    return [x[1], -10 * x[1] + 2000 * u[0]]\n")
    keys = {"channel__delay": 0.6 * DT, "channel__jitter": 0.3 * DT, "run__steps": 20} | changes
    linear = lossyloop.run(loop_of(SERVO, **keys), in_process=True)
    coded = lossyloop.run(loop_of(SERVO, truth__code=f"{code}:derivative", **keys), in_process=True)
    np.testing.assert_allclose(coded.states, linear.states, rtol=1e-3, atol=1e-4)
    assert coded.summary["average_cost"] == pytest.approx(linear.summary["average_cost"], rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"plant__continuous": False, "noise": {"covariance": 1}}, "plant.continuous = true"),
        ({"truth": {"A": 0.5 * np.eye(2), "continuous": False}}, "truth.continuous = true"),
        ({"actuator__timing": "tick", "sensor__channel__timing": "exact"}, "both exact"),
        ({"controller__compute_time": 2}, "compute_time .* seconds"),
    ],
)
def test_what_cannot_be_timed_exactly_is_refused(changes, words):
    with pytest.raises(ScenarioError, match=words):
        loop_of(SERVO, **changes)
