"""Transfer functions and dead time, against python-control."""

import tomllib

import control
import numpy as np
import pytest
from scipy import signal
from support import example, loop_of, simulate, slow

import lossyloop
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.load import load_for_role

DT, STEPS = 0.5, 240
# The numerator and denominator, and kp and ki.
PLANTS = {
    "first order": ([2], [6, 1], 0.9, 0.17),
    "second order": ([1], [4, 2.4, 1], 0.2, 0.13),
    "integrating": ([0.2], [1, 1, 0], 0.7, 0.025),
    "non-minimum phase": ([-2, 1], [12, 7, 1], 0.5, 0.08),
    "stiff": ([2], np.polymul([6, 1], [1e-7, 1.1e-3, 1]).tolist(), 0.9, 0.17),
}


def pi_loop(name="first order", **overrides):
    num, den, kp, ki = PLANTS[name]
    tables = {
        "plant": {"num": num, "den": den, "dead_time": 2, "dt": DT, "u_max": 100},
        "noise": {"covariance": 0},
        "channel": {"delivery": 1},
        "reference": {"setpoint": 1},
        "controller": {"kind": "pid", "kp": kp, "ki": ki, "feedforward": False},
        "run": {"steps": STEPS},
    }
    return loop_of(tables, **overrides)


def run(scenario):
    return lossyloop.run(scenario, in_process=True)


def finely_stepped(system, dead_time, inputs):
    """The outputs at the samples, from python-control in steps of a tenth, for held inputs."""
    system = control.ss(system).sample(DT / 10)
    late = [
        np.r_[np.zeros(round(seconds / system.dt)), np.repeat(column, 10)][: 10 * len(column)]
        for seconds, column in zip(np.atleast_1d(dead_time), inputs.T, strict=True)
    ]
    return control.forced_response(system, inputs=late, squeeze=False).outputs.T[::10]


@pytest.mark.parametrize("name", PLANTS)
def test_the_step_response_and_its_figures_are_those_of_python_control(name):
    num, den, kp, ki = PLANTS[name]
    plant = control.ss(control.tf(num, den)).sample(DT)
    delay = control.ss(control.tf([1], [1, 0, 0, 0, 0], DT))
    law = control.ss(control.tf([kp, ki], [1, 0]).sample(DT, "tustin"))
    loop, times = control.feedback(plant * delay * law), DT * np.arange(STEPS)
    expected, info = control.step_response(loop, times).outputs, control.step_info(loop, times)
    found = run(pi_loop(name))
    np.testing.assert_allclose(found.states, expected[:, None], atol=1e-8)
    assert info["Overshoot"] > 0
    assert found.summary["overshoot_percent"] == pytest.approx(info["Overshoot"], abs=1e-5)
    assert found.summary["settling_time"] == pytest.approx(info["SettlingTime"])
    assert found.summary["iae"] == pytest.approx(DT * abs(1 - expected).sum())


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize("dead_time", [0.15, 1.8])
def test_a_dead_time_need_not_be_whole_steps(name, dead_time):
    found = run(pi_loop(name, plant__dead_time=dead_time, channel__delivery=0.7, run__steps=60))
    expected = finely_stepped(control.tf(*PLANTS[name][:2]), dead_time, found.applied)
    np.testing.assert_allclose(found.states, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("truth", "num", "den", "dead_time"),
    [
        ({"dead_time": 3.35}, [1], [4, 2.4, 1], 3.35),
        ({"dead_time": 0, "gain": 1.5}, [1.5], [4, 2.4, 1], 0),
        ({"den": [5, 1]}, [1], [5, 1], 2),
        ({"num": [-1, 1], "den": [2, 5, 4, 1], "dead_time": 0.6}, [-1, 1], [2, 5, 4, 1], 0.6),
    ],
)
def test_the_truth_may_have_another_order_and_dead_time(truth, num, den, dead_time):
    scenario = pi_loop("second order", truth=truth, controller={"kind": "ppc"}, run__steps=60)
    found = run(scenario)
    expected = finely_stepped(control.tf(num, den), dead_time, found.applied)
    np.testing.assert_allclose(found.states, expected, atol=1e-8)
    stored = tomllib.loads(scenario.to_toml())
    np.testing.assert_allclose(run(stored).states, found.states, atol=1e-12)
    node = load_for_role("controller", scenario, {})
    assert node.shared_fingerprint == scenario.shared_fingerprint


def test_each_input_of_a_transfer_matrix_has_its_own_dead_time():
    system = control.tf([[[2], [0.5]], [[-1], [1, 1]]], [[[6, 1], [3, 1]], [[4, 1], [2, 3, 1.5]]])
    keys = {"plant__model": system, "plant__dead_time": [0.2, 1.5], "run__steps": 80}
    keys |= {"reference__setpoint": [1, -1], "controller": {"kind": "lqr", "Q": [1, 2]}}
    found = run(pi_loop(**keys))
    expected = finely_stepped(system[0, 0], 0.2, found.applied[:, :1])
    expected += finely_stepped(system[0, 1], 1.5, found.applied[:, 1:])
    np.testing.assert_allclose(found.states[:, :1], expected, atol=1e-8)
    np.testing.assert_allclose(found.states[-1], [1, -1], atol=1e-3)


def test_every_source_gives_one_plant():
    expected = run(pi_loop()).states
    sampled = control.tf([2], [6, 1]).sample(DT)
    in_z = {"num": sampled.num[0][0], "den": sampled.den[0][0], "continuous": False}
    for keys in (
        {"model": control.tf([2], [6, 1])},
        {"model": sampled},
        {"model": signal.ZerosPolesGain([], [-1 / 6], 1 / 3)},
        {"A": -1 / 6, "B": 1 / 3, "continuous": True},
        in_z,
    ):
        plant = keys | {"dead_time": 2, "dt": DT, "u_max": 100}
        np.testing.assert_allclose(run(pi_loop(plant=plant)).states, expected, atol=1e-10)


def test_a_first_output_is_a_steady_state():
    keys = {"plant__x0": 3, "plant__dead_time": 0, "reference__setpoint": 3}
    found = run(pi_loop("non-minimum phase", controller={"kind": "lqr"}, **keys))
    np.testing.assert_allclose(found.states, 3)
    assert found.summary["iae"] is None


def test_the_exact_cost_is_that_of_minimum_variance_control():
    """With a dead time of d steps, the last d + 1 noises cannot be answered (Astrom)."""
    keys = {"noise__covariance": 1, "reference": None, "plant__u_max": np.inf}
    found = lossyloop.check(pi_loop(controller={"kind": "lqr", "R": 1e-9}, **keys))
    least = sum(np.exp(-2 * k * DT / 6) for k in range(5))
    assert found["cost_limit"] == pytest.approx(least, rel=1e-5)
    assert found["predicted_cost"] == pytest.approx(least, rel=1e-5)


@slow
@pytest.mark.parametrize("controller", [{"kind": "pid", "kp": 0.2, "ki": 0.1}, {"kind": "lqr"}])
def test_the_exact_cost_on_a_lossy_link_agrees_with_sampling(controller):
    keys = {"noise": {"intensity": 0.1}, "reference": None, "channel__delivery": 0.6}
    keys |= {"plant__dead_time": 1.2, "truth__dead_time": 2.1, "sensor__covariance": 0.01}
    scenario = pi_loop("second order", controller=controller, run__steps=400, **keys)
    (cell,) = lossyloop.sweep(scenario, paths=200, warmup=100, jobs=1).cells
    predicted = lossyloop.check(scenario)["predicted_cost"]
    assert abs(cell["average_cost"] - predicted) < 4 * cell["average_cost_stderr"] < predicted / 10


def test_the_verdict_turns_at_the_critical_dead_time():
    """An integrator under a gain k is stable while k (dead time + dt / 2) is about below pi / 2."""
    keys = {"plant__num": [1], "plant__den": [1, 0], "controller": {"kind": "pid", "kp": 0.25}}
    verdicts = [pi_loop(truth__dead_time=each, **keys).verdict for each in (5.9, 6.2)]
    assert [each.mean_square_stable for each in verdicts] == [True, False]


@pytest.mark.parametrize("kind", ["spc", "ppc", "lqr"])
def test_a_kind_predicts_across_a_hundred_steps_of_dead_time(kind):
    keys = {"plant__dead_time": 49.9, "noise__covariance": 1e-7, "channel__delivery": 0.8}
    summary = run(pi_loop(controller={"kind": kind, "R": 0.1}, **keys)).summary
    assert 49.9 < summary["settling_time"] < 60
    assert not summary["solver_fallbacks"]


def test_a_delay_that_is_rounded_down_is_noted():
    assert "rounded down" in pi_loop(channel__delay=0.4).warning
    assert not pi_loop(channel__delay=0.5).warning
    assert pi_loop("second order", channel__delay=0.4, plant__dead_time=0).is_exact


def test_offset_free_cancels_a_wrong_gain():
    keys = {"truth__num": [1.3], "reference__offset_free": True, "controller": {"kind": "ppc"}}
    assert run(pi_loop("second order", **keys)).states[-1] == pytest.approx(1, abs=1e-3)


@slow
def test_four_processes_record_only_the_output(tmp_path):
    scenario = example("process", truth__den=[200, 65, 1], truth__dead_time=30, run__steps=60)
    found = lossyloop.run(scenario, out=tmp_path / "run")
    assert found.states.shape == found.estimates.shape == found.noise.shape == (60, 1)
    np.testing.assert_allclose(found.states, simulate(scenario, 1).states[:, 0, :1], rtol=1e-12)
    (tmp_path / "run" / "summary.json").unlink()
    rebuilt = lossyloop.load_run(tmp_path / "run").summary
    for key in ("average_cost", "mean_square_state", "iae", "overshoot_percent"):
        assert rebuilt[key] == pytest.approx(found.summary[key])


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"plant__num": [1, 2, 3]}, "plant is improper"),
        ({"plant__num": [1, 2]}, "feedthrough"),
        ({"plant__den": [3]}, "static gain"),
        ({"plant__den": [0, 0]}, "den that is zero"),
        ({"plant__den": None}, "plant.den .*is missing"),
        ({"plant__A": 1}, "plant.A .*beside plant.num"),
        ({"plant__dead_time": -1}, "plant.dead_time .*0 or more"),
        ({"plant__dead_time": 1e4}, "plant.dead_time .*500 states"),
        ({"plant__continuous": False, "plant__dead_time": 0.7}, "1.4 steps"),
        ({"plant__den": [1, 2, 1], "controller__Q": [1, 1]}, "one for each output"),
        ({"plant__den": [1, 2, 1], "plant__x0": [1, 1]}, "one for each output"),
        ({"actuator__timing": "exact"}, "dead time"),
        ({"truth": {"A": np.eye(2), "B": [1, 1], "continuous": True}}, "truth.B"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(keys, named):
    with pytest.raises(ScenarioError, match=named):
        pi_loop(**keys)
