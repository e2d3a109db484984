"""The `python` kind, against the built-in kinds that it can imitate, and when its code fails."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import assert_sweep_equals_runs, finish, simulate
from truths import with_code

from lossyloop import ScenarioError, check, load_run, load_sweep, report, run, sweep

SERVO = {
    "plant": {"A": [[0, 1], [0, -2]], "B": [0, 8], "continuous": True, "dt": 0.1, "u_max": 1},
    "noise": {"covariance": [1e-4, 1e-3]},
    "sensor": {"C": [1, 0], "covariance": 1e-4, "channel": {"delivery": 0.7}},
    "channel": {"delivery": 0.7, "delay": 0.1},
    "reference": {"setpoint": [[0, 1], [15, -0.5]], "time": "steps"},
    "controller": {"code": "mine.py:Mine", "Q": [10, 0.1], "R": 0.1},
    "run": {"steps": 30},
}
# Its memory is in a class attribute and a global, which no two paths may share.
LAG = """
    import numpy as np
    calls = []
    class Mine:
        memory = np.zeros(1)
        def __init__(self, gain=1.5):
            self.gain = gain
        def control(self, now):
            assert len(calls) == now.step
            calls.append(now)
            u = self.gain * (now.setpoint - now.y) + 0.2 * self.memory
            self.memory *= 0.5
            self.memory += now.setpoint - now.y
            return u
    """
ROLLOUT = """
    import numpy as np, scipy.linalg
    class Mine:
        def __init__(self, loop, steps=1):
            A, B = loop.A, loop.B
            P = scipy.linalg.solve_discrete_are(A, B, loop.Q, loop.R)
            K = np.linalg.solve(loop.R + B.T @ P @ B, B.T @ P @ A)
            self.gains = np.array([K @ np.linalg.matrix_power(A - B @ K, k) for k in range(steps)])
        def control(self, now):
            return now.target_input - self.gains @ (now.x - now.target_state)
    """


def assert_alike(mine, ours):
    found, expected = simulate(mine, 3), simulate(ours, 3)
    np.testing.assert_allclose(found.states, expected.states, atol=1e-9)
    np.testing.assert_array_equal(found.sizes, expected.sizes)
    assert_sweep_equals_runs(mine, paths=2)


def test_a_class_on_the_measurement_is_the_linear_kind():
    model = {"A": 0.5, "B": 1, "C": 0.2, "D": 2, "continuous": False}
    ours = with_code(SERVO, controller__kind="linear", controller__model=model)
    assert_alike(with_code(SERVO, LAG, controller__parameters__gain=2), ours)


def test_a_class_on_the_estimate_is_lqr():
    loaded = {"noise__mean": [0, 0.1], "reference__offset_free": True, "channel__jitter": 0.08}
    loaded["actuator__timing"] = "ideal"  # the class weighs the samples alone
    mine = with_code(SERVO, ROLLOUT, controller__sees="estimate", **loaded)
    assert_alike(mine, with_code(SERVO, controller__kind="lqr", **loaded))


@pytest.mark.parametrize("idle", ["zero", "hold"])
@pytest.mark.parametrize("plan_steps", [3, 5])
def test_a_class_that_plans_is_ppc(idle, plan_steps):
    shared = {"plant__u_max": np.inf, "actuator__idle": idle, "channel__delivery": 0.4}
    shared |= {"plant__u_op": 0.3, "controller__horizon": 3}
    planning = {"controller__sees": "estimate", "controller__plan_steps": plan_steps}
    mine = with_code(SERVO, ROLLOUT, controller__parameters={"steps": 3}, **planning, **shared)
    assert_alike(mine, with_code(SERVO, controller__kind="ppc", **shared))


def test_the_class_is_told_the_time_and_the_age_of_its_measurement():
    code = "class Mine:\n def control(self, now): return -1 if now.age is None else now.age"
    link = {"sensor__channel": {"pattern": "01001"}, "plant__u_max": 9, "run__steps": 7}
    ages = simulate(with_code(SERVO, code, **link), 1).commands.ravel()
    np.testing.assert_allclose(ages, [-1, 0, 1, 2, 0, 1, 0], atol=1e-12)
    code = "class Mine:\n def control(self, now): return now.time"
    times = simulate(with_code(SERVO, code, controller__sees="estimate", **link), 1).commands
    np.testing.assert_allclose(times.ravel(), 0.1 * np.arange(1, 8))  # a step of lead


def test_a_folder_repeats_without_the_file_and_opens_without_running_it():
    code = f"\n    open('ran', 'w').close(){LAG}"
    scenario = with_code(SERVO, code, controller__parameters__gain=[2], run__steps=8)
    check(scenario)
    assert not Path("ran").exists()
    first = run(scenario, out="first", in_process=True)
    found = sweep(
        scenario, {"controller.parameters.gain": [[2], [0.3]]}, paths=1, out="sweep", jobs=1
    )
    costs = [cell["average_cost"] for cell in found.cells]
    assert costs[0] == pytest.approx(first.summary["average_cost"]) != costs[1]
    Path("mine.py").unlink(), Path("ran").unlink()
    shutil.move("first", "moved")
    load_run("moved"), load_sweep("sweep")
    assert not Path("ran").exists()
    for stored in ("moved/scenario.toml", "sweep/scenarios/cell-0.toml"):
        again = run(stored, in_process=True)
        np.testing.assert_array_equal(again.states, load_run("moved").states)
        assert again.scenario.fingerprint == scenario.fingerprint


@pytest.mark.slow
def test_four_processes_and_workers_agree_and_reports_run_no_code():
    scenario = with_code(SERVO, f"\n    open('ran', 'w').close(){LAG}", run__steps=8)
    first = run(scenario, out="run")
    np.testing.assert_array_equal(first.states, run(scenario, in_process=True).states)
    spread = sweep(scenario, paths=101, out="sweep", jobs=2).mean_square
    np.testing.assert_array_equal(spread, sweep(scenario, paths=101, jobs=1).mean_square)
    Path("ran").unlink()
    report("run"), report("sweep")
    assert not Path("ran").exists()


def failing(fault):
    return f"""
        class Mine:
            def control(self, now):
                if now.step == 5:
                    {fault}
                return 0.5
        """


FAULTS = {
    "1 / 0": "line 4: Mine.control raised ZeroDivisionError",
    "now.x": "line 4: Mine.control raised AttributeError",
    "while True: pass": r"line 4: Mine.control has not returned after 0\.3 s",
    "return float('nan')": "line 2: Mine.control returned NaN or infinity at step 5",
    "return [1, 2]": "line 2: Mine.control returned the wrong shape, a list of 2, at step 5",
    "return []": "line 2: Mine.control returned the wrong shape",
    "return": "line 2: Mine.control returned None at step 5",
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_ends_the_run_with_its_line_and_keeps_the_steps(fault):
    timeout = 0.3 if "not returned" in FAULTS[fault] else None
    scenario = with_code(SERVO, failing(fault), controller__timeout=timeout)
    result = run(scenario, in_process=True)
    assert result.summary["status"] == "failed"
    assert re.search(rf"mine\.py, {FAULTS[fault]}", result.summary["reason"])
    assert len(result.states) == 5
    with pytest.raises(ScenarioError, match=FAULTS[fault]):
        sweep(scenario, paths=2, jobs=1)


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "timeout", "status"), [([], 0.5, 1), (["--realtime"], 60, 0)])
def test_a_hang_in_the_controllers_process_is_named(mode, timeout, status, spawn):
    hang = failing("__import__('time').sleep(1e6)")
    scenario = with_code(SERVO, hang, controller__timeout=timeout)
    Path("mine.toml").write_text(re.sub(r"code/\w+/", "", scenario.to_toml()))
    errors = finish(spawn("run", "mine.toml", "--out", "out", "--no-report", *mode), status)
    assert re.search(r"mine\.py, line 4: Mine\.control ha[sd] not returned after", errors)
    assert len(load_run("out").states) >= 5


@pytest.mark.parametrize(
    ("code", "overrides", "message"),
    [
        ("def Mine(now): pass", {}, "Mine must be a class with a method control"),
        ("class Mine:\n def control(self, y, r): pass", {}, r"line 2: .* \(self, now\)"),
        (LAG, {"controller__parameters__gian": 1}, "line 5: Mine cannot be made: .*'gian'"),
        (ROLLOUT, {"controller__parameters__steps": 0.5}, "line 7: Mine raised TypeError"),
    ],
)
def test_a_class_that_cannot_start_says_why(code, overrides, message):
    summary = run(with_code(SERVO, code, **overrides), in_process=True).summary
    assert summary["status"] == "failed" and re.search(message, summary["reason"])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"packet_share": 0.5}, r"packet_share .* python controller"),
        ({"packet_share": 0.5, "sees": "estimate", "plan_steps": 4}, "packet_share"),
        ({"plan_steps": 4}, 'Set controller.sees = "estimate"'),
        ({"code": None, "kind": "python"}, "controller.code .*is missing"),
        ({"code": "mine.py:Other"}, "has no Other. It defines Mine"),
        ({"parameters": {"a b": 1}}, "has the key 'a b'"),
        ({"parameters": {"gain": []}}, r"parameters\.gain"),
        ({"parameters": {"gain": float("nan")}}, r"parameters\.gain"),
    ],
)
def test_bad_keys_are_refused(overrides, message):
    with pytest.raises(ScenarioError, match=message):
        with_code(SERVO, LAG, **{f"controller__{key}": each for key, each in overrides.items()})


def test_a_path_that_has_diverged_is_asked_no_more():
    code = """
        class Mine:
            u = None
            def control(self, now):
                if self.u is None and now.step == 3:
                    self.u = 1.0 if now.y[1] > 0 else 0.0
                self.u = self.u and self.u * 1e30
                return self.u or 0.0
        """
    scenario = with_code(SERVO, code, plant__u_max=np.inf, sensor=None, reference=None)
    assert 0 < sweep(scenario, paths=8, jobs=1).cells[0]["diverged"] < 8


def test_a_class_from_python_is_kept_as_text():
    gain = 2.0

    class Mine:
        def control(self, now):
            return gain * (now.setpoint - now.y)

    first = run(with_code(SERVO, controller__code=Mine), out="run", in_process=True)
    ours = with_code(SERVO, controller__kind="linear", controller__K=2)
    for same in (ours, "run/scenario.toml"):
        np.testing.assert_allclose(run(same, in_process=True).states, first.states, atol=1e-12)
