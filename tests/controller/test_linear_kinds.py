"""`lqr`, `linear` and `pid`: their laws against python-control, and their keys."""

import json
import tomllib
from pathlib import Path

import control
import numpy as np
import pytest
from linear_loops import POLE_ON_CART, changed, lqr_by_python_control, random_loop
from scipy import io, signal
from support import assert_sweep_equals_runs, mentions, paper

from lossyloop.launch import ScenarioError, load_scenario, plan, run
from lossyloop.launch.draws import random_draws
from lossyloop.study import sweep

DT = 0.05
MOTOR = control.ss([[0, 1], [-2, -3]], [[0], [2]], [[1, 0]], 0).sample(DT)
SERVO = {
    "plant": {"model": MOTOR, "u_max": 1e6, "x0": [1, -2]},
    "noise": {"covariance": 0},
    "channel": {"delivery": 1},
    "sensor": {},
    "run": {"steps": 80},
}
S = control.tf("s")
PID = 4 + 3 / S + 0.8 * S / (0.04 * S + 1)
NUM, DEN = PID.num[0][0], PID.den[0][0]
SAMPLED = control.ss(PID).sample(DT, "bilinear")
MATRICES = {name: getattr(SAMPLED, name) for name in "ABCD"}


def assert_follows_python_control(scenario, plant, controller):
    closed = control.feedback(plant, controller)
    start = np.r_[scenario.plant.x0, np.zeros(controller.nstates)]
    times = np.arange(scenario.steps) * DT
    expected = control.initial_response(closed, times, start).states[: plant.nstates].T
    found = run(scenario, in_process=True).states[: scenario.steps]
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    "controller",
    [
        {"kp": 4, "ki": 3, "kd": 0.8, "filter_time": 0.04},
        {"model": PID},
        {"model": control.ss(PID)},
        {"model": SAMPLED},
        {"model": PID.sample(DT, "bilinear")},
        {"model": signal.lti(NUM, DEN)},
        {"model": signal.lti(NUM, DEN).to_zpk()},
        {"model": signal.dlti(*MATRICES.values(), dt=DT)},
        {"model": {"num": NUM, "den": DEN, "continuous": True}},
        {"model": MATRICES | {"dt": DT}},
        {"model": {"file": "pid.mat"}},
        {"model": {"file": "pid.json", "continuous": True}},
        {"model": {"file": "workspace.npz", "variables": {"A": "Ac"}, "continuous": False}},
    ],
)
def test_a_pid_in_any_form_gives_python_controls_closed_loop(controller):
    io.savemat("pid.mat", {"pid": MATRICES | {"Ts": DT}})
    Path("pid.json").write_text(json.dumps({"num": NUM.tolist(), "den": DEN.tolist()}))
    own = {f"{name}c": matrix for name, matrix in MATRICES.items()}
    np.savez("workspace.npz", A=MOTOR.A, B=MOTOR.B, C=MOTOR.C, **own)
    scenario = changed(SERVO, controller=controller)
    assert_follows_python_control(scenario, MOTOR, SAMPLED)
    stored = load_scenario(tomllib.loads(scenario.to_toml()))
    assert stored.table == scenario.table
    assert_follows_python_control(stored, MOTOR, SAMPLED)


def test_a_zero_order_hold_and_a_plain_difference():
    held = changed(
        SERVO, controller__model={"num": NUM, "den": DEN, "continuous": True, "method": "zoh"}
    )
    assert_follows_python_control(held, MOTOR, control.ss(PID).sample(DT))
    plain = changed(SERVO, controller={"kp": 4, "kd": 0.8, "filter_time": 0})
    difference = control.tf([4 + 0.8 / DT, -0.8 / DT], [1, 0], DT)
    assert_follows_python_control(plain, MOTOR, control.ss(difference))


def test_several_loops_and_a_matrix_of_transfer_functions():
    plant = control.ss(-np.diag([1, 2]), [[1, 0.2], [0.3, 1]], np.eye(2), 0).sample(DT)
    gains = np.array([[1, 0.5], [2, 1]])  # of rank 1, so the four integrators are one
    model = control.tf([[[gain, 2 * gain] for gain in row] for row in gains], [[[1, 0]] * 2] * 2)
    scenario = changed(SERVO, plant__model=plant, controller__model=model)
    assert len(scenario.table["controller"]["model"]["A"]) == 1
    expected = control.ss(0, [[2, 1]], [[1], [2]], gains).sample(DT, "bilinear")
    assert_follows_python_control(scenario, plant, expected)
    crossed = changed(scenario, controller={"kp": [1, 0.5], "ki": [0, 0.2], "outputs": [2, 1]})
    expected = control.ss(0, [[0.2, 0]], [[0], [1]], [[0, 1], [0.5, 0]]).sample(DT, "bilinear")
    assert_follows_python_control(crossed, plant, expected)


def test_lqr_is_python_controls_gain_within_the_bounds():
    scenario = changed(POLE_ON_CART, plant__x0=[0, 0, 0.2, 0], run__steps=50)
    result = run(scenario, in_process=True)
    wanted = -result.states[:50] @ lqr_by_python_control(scenario).T
    assert abs(wanted).max() > 10
    np.testing.assert_allclose(result.commands, wanted.clip(-10, 10), atol=1e-8)


@pytest.mark.parametrize(("x0", "u_min", "u_max"), [(5, -0.5, 100), (-5, -100, 0.5)])
def test_the_integral_stands_still_while_the_input_is_at_either_bound(x0, u_min, u_max):
    def states(anti_windup):
        tank = {"A": 1, "B": 0.1, "x0": x0, "u_min": u_min, "u_max": u_max, "dt": 0.1}
        pid = {"kp": 2, "ki": 1, "anti_windup": anti_windup}
        scenario = changed(SERVO, plant=tank, controller=pid, run__steps=300)
        return run(scenario, in_process=True).states[:, 0] / x0

    assert states(True).min() > -0.02
    assert states(False).min() < -0.5


@pytest.mark.parametrize("idle", ["zero", "hold"])
def test_the_newest_value_is_applied_when_it_arrives_on_the_last_measurement(idle):
    link = {"delivery": 0.7, "delay": 2 * DT, "jitter": 2 * DT}
    scenario = changed(
        SERVO,
        controller={"K": 3, "lead": 2},
        channel=link,
        sensor__channel=link,
        actuator__idle=idle,
    )
    result = run(scenario, in_process=True)
    drawn = [chance for _, chance in zip(range(80), random_draws(scenario, [0]), strict=False)]

    def newest(slots, step):
        come = [at for at, slot in enumerate(slots) if slot.carried and at + slot.lag <= step]
        return max(come, default=-1)

    sensed, sent = [each.sensors[0].slot for each in drawn], [each.slots[0] for each in drawn]
    commands = [-3 * result.states[max(newest(sensed, step), 0), 0] for step in range(80)]
    applied = 0
    for step in range(80):
        if newest(sent, step) > newest(sent, step - 1):
            applied = commands[newest(sent, step)]
        elif idle == "zero":
            applied = 0
        assert result.applied[step, 0] == pytest.approx(applied), step
    assert "on-arrival" in scenario.needs["actuator"]
    assert "on-arrival" not in changed(SERVO, controller__K=3).needs["actuator"]


def rough_loop(kind):
    timing = {"delay": 1.2, "jitter": 1.5, "duplicate": 0.2, "reorder": 0.2}
    return changed(
        random_loop(0, kind),
        channel={"delivery": 0.7, "ack_delivery": 0.7, **timing},
        sensor__channel={"delivery": 0.7, **timing},
        plant__u_max=0.2,
        run__steps=60,
    )


@pytest.mark.parametrize("kind", ["lqr", "dynamic", "pid"])
def test_a_sweep_equals_the_four_roles(kind):
    assert_sweep_equals_runs(rough_loop(kind), paths=2)
    assert_sweep_equals_runs(changed(random_loop(2, kind), run__steps=40), paths=2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lqr", "dynamic", "pid"])
def test_four_processes_equal_one(kind):
    apart, together = (run(rough_loop(kind), in_process=flag) for flag in (False, True))
    assert together.applied.any()
    assert (apart.states == together.states).all()
    assert (apart.applied == together.applied).all()


def test_an_unstable_law_keeps_its_commands_within_the_bounds():
    model = {"A": 1e6, "B": 1, "C": 1, "continuous": False}
    result = run(changed(SERVO, controller__model=model, plant__u_max=1), in_process=True)
    assert result.summary["status"] == "completed"
    assert abs(result.commands).max() == 1


def test_only_a_filter_needs_a_detectable_plant():
    angle_only = changed(POLE_ON_CART, sensor__C=[0, 0, 1, 0], controller={"kp": 40, "kd": 3})
    assert run(angle_only, in_process=True).summary["status"] == "completed"
    with pytest.raises(ScenarioError, match="not detectable"):
        changed(angle_only, controller__kind="lqr")


def test_a_gain_that_is_unstable_on_a_perfect_link_is_flagged():
    K = lqr_by_python_control(changed(POLE_ON_CART))
    assert not changed(POLE_ON_CART, controller={"K": K}).notes
    (flipped,) = changed(POLE_ON_CART, controller={"K": -K}).notes
    (weak,) = changed(POLE_ON_CART, controller={"K": K / 100}).notes
    assert mentions(flipped, "unstable", "perfect link") and "opposite sign" in flipped
    assert mentions(weak, "unstable", "perfect link") and "opposite sign" not in weak
    assert "opposite sign" in changed(SERVO, controller__model=-PID).warning


def test_the_verdict_rests_on_bounded_inputs_and_a_plant_that_decays():
    assert not changed(SERVO, controller__K=1).reasons
    assert "saturate" in changed(SERVO, controller__K=-50).reasons[0]
    assert "unbounded" in changed(SERVO, controller__K=1, plant__u_max=np.inf).reasons[0]
    assert "no proof covers" in paper(controller__kind="lqr").reasons[0]


def test_the_kind_can_be_swept_in_a_file_written_for_another():
    scenario = paper(controller__horizon=6, run__steps=20)
    cells = sweep(scenario, {"controller.kind": ["ppc", "lqr"]}, paths=4, jobs=1).cells
    assert [cell["solves"] for cell in cells] == [20, 0]
    assert "horizon" not in changed(scenario, controller__kind="lqr").table["controller"]
    with pytest.raises(ScenarioError, match="solves no QP"):
        plan(paper(controller__kind="lqr"))


LAG = {"num": [1], "den": [1, 1]}


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        ({"kind": "linear"}, "controller.K is missing"),
        ({"K": [1, 2, 3]}, "K is 1 by 3, but must be 1 by 4"),
        ({"K": [[1], [2], [3], [4]]}, "looks transposed"),
        ({"K": 1, "model": PID}, "K is given beside"),
        ({"K": 1, "kp": 1}, "kind is missing"),
        ({"kind": "pid"}, "kp is missing"),
        ({"kp": 1}, "outputs must name one output for each"),
        ({"kp": 1, "outputs": 0}, "numbered from 1 to 4"),
        ({"kp": [1, 2], "outputs": 1}, "kp is a list of 2"),
        ({"kd": 1, "outputs": 1, "filter_time": -1}, "0 or more seconds"),
        ({"model": PID}, "Say which it acts on"),
        ({"model": 1 + S}, "improper"),
        ({"model": SAMPLED}, "sampled at 0.05 s, but plant.dt is 0.02"),
        ({"model": np.eye(2)}, "A gain goes in controller.K"),
        ({"model": "pid.mat"}, "controller.model.file"),
        ({"model": LAG}, "continuous is missing"),
        ({"model": LAG | {"den": 0}}, "den that is zero"),
        ({"model": LAG | {"A": 1}}, "Give either"),
        ({"model": LAG | {"den": [1, -100], "continuous": True}}, "too fast"),
        ({"model": MATRICES | {"B": [1, 2, 3]}}, "B that is 3 by 1"),
        ({"model": {"file": "two.json"}}, "several models or gains"),
        ({"model": {"file": "two.json", "variables": {"K": "F"}}}, "has no variable F"),
        ({"model": {"file": "absent.mat"}}, "absent.mat"),
    ],
)
def test_bad_input_is_refused(controller, message):
    Path("two.json").write_text(json.dumps(LAG | {"K": [1, 2, 3, 4]}))
    with pytest.raises(ScenarioError, match=message):
        load_scenario(POLE_ON_CART | {"controller": controller})


def test_a_gain_is_not_passed_over_in_silence():
    with pytest.raises(ScenarioError, match=r"Set controller\.kind=linear"):
        paper(controller__K=[1, 2, 3])
    with pytest.raises(ScenarioError, match=r"needs plant\.dt"):
        paper(controller__kind="pid", controller__ki=1, controller__outputs=1)
