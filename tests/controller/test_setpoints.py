"""Setpoints, loads and unequal bounds, against shifted runs, closed forms and cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
from plants import CART_POLE_LOOP, MOTOR_LOOP, random_plant, random_units
from scipy.linalg import solve_discrete_are
from support import KIND_NAMES, assert_sweep_equals_runs, loop_of, simulate

import lossyloop
from lossyloop import ScenarioError, load_scenario
from lossyloop.controller.tracking.disturbance import disturbance_filter

LINKS = {
    "lossy": {},
    "late, with a sensor": {
        "channel__delay": 0.025,
        "channel__jitter": 0.01,
        "channel__ack_delivery": 0.8,
        "sensor": {"C": [[1, 0]], "covariance": 1e-4, "channel": {"delivery": 0.8}},
    },
    "hold": {"actuator__idle": "hold"},
}


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("kind", KIND_NAMES)
def test_a_setpoint_with_room_shifts_the_run_about_zero(kind, link):
    shared = {"controller__kind": kind, "plant__u_max": 1e4, "run__steps": 60} | LINKS[link]
    if kind in ("sparse", "mpc"):
        shared["controller__interval"] = 2
    about_zero = loop_of(MOTOR_LOOP, plant__x0=[-2, -20], **shared)
    # A speed of 2 takes a current of 10 w = 20 and a voltage of i + 0.01 w.
    shifted = loop_of(MOTOR_LOOP, reference={"track": "speed", "setpoint": 2}, **shared)
    plain, moved = simulate(about_zero, 3), simulate(shifted, 3)
    assert moved.states - [2, 20] == pytest.approx(plain.states, abs=1e-7)
    assert moved.applied - 20.02 == pytest.approx(plain.applied, abs=1e-6)
    assert_sweep_equals_runs(shifted, paths=2)


@pytest.mark.parametrize("kind", ["sparse", "guarded-ppc"])
def test_with_shifted_bounds_the_drift_and_the_regulariser_shift_too(kind):
    about_zero = load_scenario(None, {"controller.kind": kind, "run.steps": 45})
    plant = about_zero.plant
    steady = np.linalg.solve(np.eye(3) - plant.A, 4 * plant.B[:, 0])
    overrides = {
        "plant.x0": plant.x0 + steady,
        "plant.u_min": -11,
        "plant.u_max": 19,
        "reference.setpoint": steady,
    }
    shifted = load_scenario(about_zero, overrides)
    assert lossyloop.check(shifted)["guaranteed"]
    assert shifted.problem.zeta == pytest.approx(about_zero.problem.zeta)
    assert simulate(shifted, 2).states - steady == pytest.approx(
        simulate(about_zero, 2).states, abs=1e-4
    )


def test_an_outage_leaves_the_heater_on():
    heater = {
        "plant": {"A": 0.9, "B": 0.01, "u_min": 0, "u_max": 500, "x0": 20},
        "noise": {"covariance": 0},
        "channel": {"pattern": "0011" + "0" * 26},
        "reference": {"setpoint": 20},
        "run": {"steps": 30},
    }
    run = lossyloop.run(heater, in_process=True)
    assert run.applied == pytest.approx(200)
    assert run.source[0] == run.source[-1] == "rest"
    assert run.summary["average_cost"] == pytest.approx(0, abs=1e-20)


def first_input(scenario, state, setpoints):
    """By cvxpy, on the states and inputs themselves. `setpoints` are the motor's speeds ahead."""
    plant, problem = scenario.plant, scenario.problem
    x, u = cp.Variable((problem.horizon + 1, 2)), cp.Variable((problem.horizon, 1))
    rules = [x[0] == state, x[1:] == x[:-1] @ plant.A.T + u @ plant.B.T, u >= plant.u_min[0]]
    rules += [u <= plant.u_max[0]] if np.isfinite(plant.u_max[0]) else []
    errors = x - np.outer(setpoints, [1, 10])
    cost = cp.sum_squares(errors[:-1] @ np.sqrt(problem.Q)) + cp.quad_form(errors[-1], problem.Qf)
    cost += problem.R[0, 0] * cp.sum_squares(u[:, 0] - 10.01 * setpoints[:-1])
    cp.Problem(cp.Minimize(cost), rules).solve(solver="CLARABEL", tol_gap_rel=1e-12)
    return u.value[0, 0]


@pytest.mark.parametrize(
    ("kind", "u_max", "preview"),
    [("ppc", 24, False), ("ppc", np.inf, True), ("sparse", 24, True), ("spc", 24, False)],
)
def test_a_schedule_within_unequal_bounds_gives_the_inputs_of_cvxpy(kind, u_max, preview):
    scenario = loop_of(
        MOTOR_LOOP,
        plant__u_min=0,
        plant__u_max=u_max,
        noise__covariance=0,
        channel__delivery=1,
        controller={"kind": kind, "horizon": 8, "Q": [100, 0], "R": 0.01},
        reference={"track": "speed", "setpoint": [[0, 1], [0.3, 0.1]], "time": "seconds"},
        reference__preview=preview,
        run__steps=45,
    )
    found = simulate(scenario, 1)
    assert found.applied.min() == 0
    assert found.applied.max() >= 24 - 1e-6
    for step in range(0, 45, 3):
        ahead = step + np.arange(9) * preview
        expected = first_input(scenario, found.states[step, 0], np.where(ahead < 30, 1, 0.1))
        assert found.applied[step, 0, 0] == pytest.approx(expected, abs=1e-4)


def test_an_unbounded_input_is_lqr_however_far_the_state():
    scenario = loop_of(CART_POLE_LOOP, plant__u_max=np.inf)
    plant, problem = scenario.plant, scenario.problem
    P = solve_discrete_are(plant.A, plant.B, problem.Q, problem.R)
    K = np.linalg.solve(problem.R + plant.B.T @ P @ plant.B, plant.B.T @ P @ plant.A)
    state = np.array([1e7, 0, -3e6, 0])
    policy, _ = scenario.kind.plan(problem, state)
    assert policy.eta[:1] == pytest.approx(-K @ state)
    assert "inf" in scenario.to_toml()


def test_an_operating_point_is_a_shift():
    point = {"plant__x_op": [3, -1], "plant__u_op": 7, "plant__u_min": -17, "plant__u_max": 31}
    sensor = {"C": [[1, 0]], "covariance": 1e-4}
    shared = {"controller__kind": "ppc", "sensor": sensor, "channel__delay": 0.02}
    plain = simulate(loop_of(MOTOR_LOOP, plant__x0=[1, 0], **shared), 2)
    moved = simulate(loop_of(MOTOR_LOOP, plant__x0=[4, -1], **point, **shared), 2)
    assert moved.states - [3, -1] == pytest.approx(plain.states, abs=1e-8)


@pytest.mark.parametrize("seed", range(30))
def test_targets_are_steady_and_cheapest_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, B = random_plant(rng, ["stable", "marginal", "unstable"][seed % 3])
    states, inputs = B.shape
    x_unit, u_unit = random_units(rng, states), random_units(rng, inputs)
    track = rng.standard_normal((1, states))
    scenario = load_scenario(
        {
            "plant": {
                "A": x_unit[:, None] * A / x_unit,
                "B": x_unit[:, None] * B / u_unit,
                "u_max": np.inf,
                "continuous": False,
            },
            "noise": {"covariance": 0},
            "channel": {"delivery": 1},
            "controller": {"kind": "ppc", "Q": x_unit**-2, "R": u_unit**-2},
            "reference": {"track": track / x_unit, "setpoint": 2},
        }
    )
    pace = np.linalg.norm(B)
    rules = np.block([[(A - np.eye(states)) / pace, B / pace], [track, np.zeros((1, inputs))]])
    expected = np.linalg.pinv(rules)[:, -1] * 2
    x, u = scenario.setting.reference.targets
    assert np.r_[x[0] / x_unit, u[0] / u_unit] == pytest.approx(expected, rel=1e-6, abs=1e-6)


def test_a_spare_input_takes_over_from_one_at_its_bound():
    plant = {"A": 0.5, "B": [[1, 1]], "u_min": 0, "u_max": [1, 10]}
    scenario = loop_of(MOTOR_LOOP, plant=plant, noise__covariance=0, controller={})
    scenario = load_scenario(scenario, {"reference.setpoint": 8})
    assert scenario.setting.reference.targets.input[0] == pytest.approx([1, 3])


@pytest.mark.parametrize("seed", range(12))
def test_the_disturbance_filter_keeps_the_kalman_poles(seed):
    rng = np.random.default_rng(seed)
    A, B = random_plant(rng, ["stable", "marginal", "unstable"][seed % 3])
    C = rng.standard_normal((min(1 + seed % 2, len(A)), len(A)))
    plant = {"A": A, "B": B, "u_max": 1, "continuous": False}
    sensor = {"C": C, "covariance": 0.1}
    scenario = loop_of(MOTOR_LOOP, plant=plant, noise__covariance=1, sensor=sensor, controller={})
    gain = scenario.wiring.sensors[0].kalman.gain
    model, wide_C, wide_gain, _ = disturbance_filter(scenario.plant, C, gain, 20)
    found = np.poly(model.A - model.A @ wide_gain @ wide_C)
    expected = np.poly([*np.linalg.eigvals(A - A @ gain @ C), *[0.95] * len(C)])
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"setpoint": 3}, "needs voltage = 30.03 V, beyond plant.u_max, 24 V.*speed = 2.3976"),
        ({"setpoint": [[0, 1], [5, -9]], "time": "steps"}, "from step 5.*u_min.*-2.3976"),
        ({"track": None, "setpoint": [1, 0]}, "cannot hold in a steady state. The nearest"),
        ({"track": None, "setpoint": [1, 2, 3, 4]}, "2: speed, current"),
        ({"track": "sped"}, "no state or output. Choose from speed, current"),
        ({"track": [[0, 0]]}, "not all zero"),
        ({"setpoint": [[0, 1], [5, 2]]}, "reference.time is missing"),
        ({"setpoint": [[1, 1], [5, 2]], "time": "steps"}, "row for the time 0"),
        ({"setpoint": [[0, 1], [5, 2], [3, 1]], "time": "steps"}, "3 after 5"),
        ({"setpoint": [[0, 1], [0.5, 2]], "time": "steps"}, "whole steps"),
    ],
)
def test_a_bad_setpoint_is_named(overrides, words):
    with pytest.raises(ScenarioError, match=words):
        loop_of(MOTOR_LOOP, reference={"track": "speed"} | overrides)


def test_a_setpoint_beyond_a_limit_is_named_with_the_nearest():
    with pytest.raises(ScenarioError, match=r"plant.x_max, 2 m.*nearest.*position = 2 m\."):
        reference = {"track": "position", "setpoint": 3}
        loop_of(CART_POLE_LOOP, plant__x_max=[2, np.inf, 0.1, np.inf], reference=reference)


@pytest.mark.parametrize(
    "text",
    [
        "time [s],angle [rad],position [m]\n0,0,0\n0.07,0,0.5\n",
        "step;position;angle;note\n0;0;0;start\n4;0,5;0;go\n",
        ",t_s,position,angle\n0,0.0,0,0\n1,0.08,0.5,0\n",
        "angle_ref,Position setpoint (m),step\n0,0,0\n0,0.5,4\n",
        "time,angle,position\ns,rad,m\n0,0,0\n0.08,0,0.5\n",
        "```\nstep,angle,position\n-,[rad],[m]\n0,0,0\n4,0,0.5\n```\n",
        "time [s],angle (rad),position_m\ns,rad,m\n0,0,0\n0.08,0,0.5\n",
        "Plan,for,the rig\nk,position,angle\n0,0,0\n4,0.5,0\n",
    ],
)
def test_a_schedule_from_a_file_is_stored_and_recorded(tmp_path, text):
    (tmp_path / "plan.csv").write_text(text)
    reference = {"track": ["position", "angle"], "setpoint": "plan.csv"}
    scenario = loop_of(CART_POLE_LOOP, reference=reference, run__steps=8)
    run = lossyloop.run(scenario, out="out", in_process=True)
    (tmp_path / "plan.csv").unlink()
    stored = lossyloop.load_run("out")
    assert stored.scenario.to_toml() == scenario.to_toml()
    assert stored.reference.tolist() == [[0, 0]] * 4 + [[0.5, 0]] * 4
    misses = run.states[:, [0, 2]] - stored.reference
    assert run.summary["tracking_rms"] == pytest.approx(np.sqrt((misses**2).sum(axis=1).mean()))
    errors = run.states - np.outer(stored.reference[:, 0], [1, 0, 0, 0])
    cost = errors**2 @ [10, 1, 100, 1] + 0.1 * run.applied[:, 0] ** 2
    assert run.summary["average_cost"] == pytest.approx(cost.mean())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time [ms],position\n0,0\n", "in steps or seconds"),
        ("time,position\n0,0\n", "reference.time is missing"),
        ("step,position [mm]\n0,0\n", "their units"),
        ("step,position (mm)\n0,0\n", "their units"),
        ("step,x_cm\n0,0\n", "'x_cm' where 'position .m.' is needed"),
        ("time,position\ns,mm\n0,0\n", "their units"),
        ("step,position\n0,0\n5,\n", "on line 3"),
    ],
)
def test_a_schedule_file_is_never_guessed_at(tmp_path, text, words):
    (tmp_path / "plan.csv").write_text(text)
    with pytest.raises(ScenarioError, match=words):
        loop_of(CART_POLE_LOOP, reference={"track": "position", "setpoint": "plan.csv"})


def test_a_long_schedule_is_stored_whole(tmp_path):
    rows = np.column_stack([np.arange(40_000), np.sin(np.arange(40_000) / 50)])
    reference = {"track": "position", "setpoint": rows, "time": "steps"}
    (tmp_path / "long.toml").write_text(loop_of(CART_POLE_LOOP, reference=reference).to_toml())
    assert (load_scenario("long.toml").setting.reference.setpoints == rows[:, 1:]).all()


@pytest.mark.parametrize("sensor", [None, {"C": [[1, 0]], "covariance": 1e-5}])
@pytest.mark.parametrize("kind", ["ppc", "sparse"])
def test_offset_free_cancels_a_load(kind, sensor):
    loaded = {
        "noise__mean": [-0.02, 0],
        "channel__delay": 0.02,
        "sensor": sensor,
        "reference": {"track": "speed", "setpoint": 1},
        "controller__kind": kind,
        "run__steps": 300,
    }
    plain = simulate(loop_of(MOTOR_LOOP, **loaded), 4)
    scenario = loop_of(MOTOR_LOOP, **loaded, reference__offset_free=True)
    cancelled = simulate(scenario, 4)
    assert abs(plain.states[150:, :, 0].mean() - 1) > 0.02
    assert abs(cancelled.states[150:, :, 0].mean() - 1) < 0.005
    # The cost counts from the steady state that holds the load.
    _, efforts = scenario.deviations(np.arange(300), cancelled.states, cancelled.applied)
    assert abs(efforts[150:].mean()) < 0.02 * cancelled.applied[150:].mean()


def test_the_verdict_needs_room_on_both_sides():
    tank = {"A": 1, "B": 1, "u_min": 0, "u_max": 2}
    shared = {"plant": tank, "noise__covariance": 0.01, "controller": {}}
    (reason,) = loop_of(MOTOR_LOOP, **shared).reasons
    assert "lies on a bound" in reason
    about_a_flow = loop_of(MOTOR_LOOP, **shared, plant__u_op=0.5)
    assert not about_a_flow.reasons
    assert about_a_flow.problem.zeta == pytest.approx(0.9 * 0.5)
    (reason,) = load_scenario(about_a_flow, {"reference.offset_free": True}).reasons
    assert "offset_free" in reason
