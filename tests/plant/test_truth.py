"""[truth] in runs, sweeps and their folders, and when its code fails."""

import re
import shutil
import threading
import tomllib
from pathlib import Path

import control
import numpy as np
import psutil
import pytest
from scipy.signal import cont2discrete
from support import assert_sweep_equals_runs, cli, finish, free_addresses, mentions, paper, wait_for
from truths import CART_POLE, LAG, PENDULUM, with_code

from lossyloop.launch import ScenarioError, load_run, load_scenario, run
from lossyloop.scenario.toml_text import toml_lines
from lossyloop.study import check, load_sweep, report, sweep

DECAY = "def derivative(x, u):\n    return u - x\n"
NO_TRUTH = {key: table for key, table in LAG.items() if key != "truth"}


def write(name, tables):
    Path(name).write_text("\n".join(toml_lines(tables)))


def test_other_matrices_follow_the_time_of_the_plant():
    scenario = with_code(LAG, truth__B=1.2, noise__covariance=0.01)
    A, B, *_ = cont2discrete(tuple(np.array([[-1], [1.2], [1], [0]])[..., None]), 0.1)
    result = run(scenario, in_process=True)
    expected = result.states @ A + result.applied @ B + result.noise
    np.testing.assert_allclose(result.states[1:], expected[:-1], atol=1e-14)
    assert_sweep_equals_runs(scenario, paths=2)
    np.savez("true.npz", A=A, B=B)
    for same in (
        load_scenario(tomllib.loads(scenario.to_toml())),
        with_code(LAG, truth__file="true.npz", noise__covariance=0.01),
        with_code(LAG, truth__model=control.ss(-1, 1.2, 1, 0), noise__covariance=0.01),
    ):
        assert same.fingerprint == scenario.fingerprint


@pytest.mark.parametrize(
    ("code", "overrides", "message"),
    [
        (None, {"truth": {"A": 0.9}}, r"truth\.continuous is missing.* look sampled"),
        (None, {"truth": {"B": [[1, 2]]}}, "1 by 2, but the model's is 1 by 1"),
        (None, {"truth": {}}, "truth .*is empty"),
        (None, {"truth": {"A": -2, "code": "mine.py:f"}}, r"truth\.A is given beside truth\.code"),
        (None, {}, r"truth\.code names .*mine\.py, which cannot be read"),
        (DECAY, {"truth__code": "mine.py"}, "a file and a name in it"),
        (DECAY, {"truth__code": "mine.py:slope"}, "has no slope. It defines derivative"),
        ("def f(x, u): pass", {"truth__code": "mine.py:f"}, "true if f returns dx/dt"),
        ("\n\n\ndef derivative(x, u)", {}, "not valid Python, at line 1"),
        (f"import near\n{DECAY}", {}, "imports near from its own folder, at line 1"),
        (DECAY, {"plant": {"A": 0.9, "B": 1, "u_max": 1}}, r"plant\.dt is missing"),
        (DECAY, {"plant": {"dt": 1, "u_max": 1}}, r"plant\.x_op is missing"),
    ],
)
def test_bad_tables_are_refused(code, overrides, message):
    Path("near.py").touch()
    with pytest.raises(ScenarioError, match=message):
        with_code(LAG, code, **overrides)


def test_only_boundedness_is_claimed_for_a_strictly_stable_linear_truth():
    assert check(with_code(LAG, truth__A=-2))["stability"] == "bounded"
    assert not check(with_code(LAG, truth__A=0.1, truth__continuous=True))["guaranteed"]
    assert check(with_code(NO_TRUTH, noise__mean=1))["guaranteed"]
    assert check(paper())["guaranteed"]
    assert not check(paper(noise__mean=0.1))["guaranteed"]
    assert not check(paper(truth__B=[0.1, 0.1, 1]))["guaranteed"]
    found = check(with_code(LAG, DECAY))
    assert not found["guaranteed"]
    assert "of the linear model" in found["notes"][0]


@pytest.mark.slow
def test_a_folder_repeats_without_the_file_and_four_processes_agree():
    first = run(with_code(CART_POLE, PENDULUM), out="first", in_process=True)
    Path("mine.py").unlink()
    shutil.move("first", "moved")
    again = run("moved/scenario.toml", out="again")
    np.testing.assert_array_equal(again.states, load_run("moved").states)
    assert again.scenario.fingerprint == first.scenario.fingerprint
    [copy] = Path("again").rglob("mine.py")
    assert copy.read_text() == PENDULUM
    copy.write_text(PENDULUM.replace("0.5", "0.6"))
    with pytest.raises(ScenarioError, match="has changed since"):
        run("again/scenario.toml", in_process=True)
    assert load_run("again").summary["steps"] == 30


def test_an_overwritten_run_keeps_only_its_own_code_and_the_users():
    run(with_code(LAG, DECAY), out="run", in_process=True)
    Path("run/code/notes").mkdir()
    Path("run/code/notes/mine.py").write_text("mine")
    run(with_code(LAG, f"{DECAY}# new"), out="run", in_process=True, overwrite=True)
    assert {path.read_text() for path in Path("run").rglob("*.py")} == {f"{DECAY}# new", "mine"}


def test_a_sweep_does_not_resume_with_other_code():
    sweep(with_code(LAG, DECAY), paths=2, out="sweep", jobs=1)
    assert run("sweep/scenarios/cell-0.toml", in_process=True).summary["status"] == "completed"
    with pytest.raises(ScenarioError, match="another scenario"):
        sweep(with_code(LAG, DECAY.replace("- x", "- 2 * x")), paths=2, out="sweep", jobs=1)


@pytest.mark.slow
def test_opening_results_runs_no_code():
    scenario = with_code(CART_POLE, f"open('ran', 'w').close()\n{PENDULUM}", run__steps=5)
    run(scenario, out="run", in_process=True)
    sweep(scenario, paths=2, out="sweep", jobs=1)
    Path("ran").unlink()
    load_run("run"), load_sweep("sweep"), report("run"), report("sweep")
    assert not Path("ran").exists()


def test_a_doctored_folder_is_not_linearised():
    run(with_code(CART_POLE, PENDULUM, run__steps=2), out="run", in_process=True)
    write("run/scenario.toml", CART_POLE)
    Path("run/mine.py").write_text(f"open('ran', 'w').close()\n{PENDULUM}")
    for opening in (load_run, report):
        with pytest.raises(ScenarioError, match="not as a run"):
            opening("run")
    assert not Path("ran").exists()


def failing(fault):
    return f"""
        import math, sys, time
        def derivative(x, u):
            if x[0] < 0.5:
                {fault}
            return -x
        """


FAULTS = {
    "raise KeyError('gone')": "line 4: derivative raised KeyError: 'gone'",
    "sys.exit(0)": "line 4: derivative raised SystemExit",
    "math.sqrt(-1)": "line 4: derivative raised ValueError",
    "while True: pass": r"line 4: derivative.*not returned after 0\.3 s",
    "time.sleep(2)": r"line 4: derivative.*not returned after 0\.3 s",
    "return [math.nan]": r"line 2: derivative returned NaN or infinity at x = \[0\.5\]",
    "return [1, 2]": "line 2: derivative returned the wrong shape, a list of 2",
    "return": "line 2: derivative returned None",
    "return [1j]": r"line 2: derivative returned \[1j\]",
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_ends_the_run_with_its_line_and_keeps_the_steps(fault):
    hangs = "not returned" in FAULTS[fault]
    scenario = with_code(LAG, failing(fault), truth__timeout=0.3 if hangs else None)
    result = run(scenario, in_process=True)
    assert result.summary["status"] == "failed"
    assert re.search(rf"mine\.py, {FAULTS[fault]}", result.summary["reason"])
    np.testing.assert_allclose(result.states[:, 0], np.exp(-0.1 * np.arange(6)), rtol=1e-10)


def test_a_spinning_function_is_stopped():
    before = set(threading.enumerate())
    with pytest.raises(ScenarioError, match="has not returned"):
        sweep(with_code(LAG, failing("while True: pass"), truth__timeout=0.2), paths=2, jobs=1)
    wait_for(lambda: set(threading.enumerate()) <= before, 5)


@pytest.mark.slow
def test_a_file_that_cannot_start_or_be_integrated_says_so():
    reason = run(with_code(LAG, f"\n{DECAY}import absent_"), in_process=True).summary["reason"]
    assert mentions(reason, "mine.py, line 3", "ModuleNotFoundError")
    chatter = "def derivative(x, u):\n    return [-5.0 if x[0] > 0 else 5.0]"
    assert "switches without end" in run(with_code(LAG, chatter), in_process=True).summary["reason"]


def test_an_escape_is_a_divergence_and_other_paths_go_on():
    rate = "x[0] ** 2 - x[0] + 0 * math.log(abs(x[0]))"
    code = f"import math\ndef derivative(x, u):\n    return [{rate}]"
    scenario = with_code(LAG, code, noise__covariance=0.01)
    assert 0 < sweep(scenario, paths=6, jobs=1).cells[0]["diverged"] < 6


@pytest.mark.slow
@pytest.mark.parametrize("command", [["run"], ["sweep", "--paths", 200]])
def test_a_hang_leaves_no_process(command, spawn):
    with_code(LAG, failing("time.sleep(1e6)"))
    write("mine.toml", LAG)
    process = spawn(*command, "mine.toml", "--set", "truth.timeout=1", "--out", "out")
    errors = finish(process, 1 if command[0] == "run" else 2)
    assert mentions(errors, "mine.py, line 4", "derivative", "not returned", "1 s")
    if command[0] == "run":
        assert len(load_run("out").states) == 6

    def survivors():
        here = str(Path.cwd())
        found = [each for each in psutil.process_iter(["cwd"]) if each.info["cwd"] == here]
        return [each for each in found if each != psutil.Process()]

    wait_for(lambda: not survivors(), 10)


@pytest.mark.slow
def test_workers_and_dask_give_the_numbers_of_one_process():
    from distributed import LocalCluster

    scenario = with_code(CART_POLE, PENDULUM, run__steps=5)
    Path("mine.py").unlink()
    alone = sweep(scenario, paths=101, jobs=1).mean_square
    np.testing.assert_array_equal(sweep(scenario, paths=101, jobs=2).mean_square, alone)
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
        address = cluster.scheduler_address
        np.testing.assert_array_equal(
            sweep(scenario, paths=101, scheduler=address).mean_square, alone
        )
        hung = with_code(LAG, failing("while True: pass"), truth__timeout=0.3)
        with pytest.raises(ScenarioError, match=r"line 4: derivative.*not returned"):
            sweep(hung, paths=2, scheduler=address)


@pytest.mark.slow
def test_only_the_plants_node_needs_the_file(spawn):
    scenario = with_code(LAG, f"print('hello')\n{DECAY}")
    Path("elsewhere").mkdir()
    write("mine.toml", LAG), write("elsewhere/mine.toml", LAG)
    addresses, nodes = free_addresses(4), []
    for place, role in enumerate(("plant", "controller", "channel", "actuator")):
        ends = ("--bind", addresses[place], "--connect", addresses[(place + 1) % 4])
        own = (
            ("mine.toml", "--out", "out", "--no-report") if place == 0 else ("elsewhere/mine.toml",)
        )
        nodes.append(spawn("node", role, *own, *ends))
    for node in nodes:
        finish(node)
    np.testing.assert_array_equal(load_run("out").states, run(scenario, in_process=True).states)
    done = cli("run", "mine.toml", "--in-process", "--no-report", "--json", process=True)
    assert done.stdout[0] == "{"


RATE = np.array([2.0])


def softened(x):
    return np.tanh(x)


def test_a_function_from_python_is_kept_with_the_values_that_it_used():
    gain = 3.0

    def derivative(x, u, offset=gain / 10):
        return gain * u - RATE * softened(x) + offset

    scenario = with_code(LAG, truth__code=derivative)
    gain = 100.0
    first = run(scenario, out="run", in_process=True)
    text = "import numpy as np\ndef derivative(x, u):\n    return 3 * u - 2 * np.tanh(x) + 0.3"
    for same in (with_code(LAG, text), "run/scenario.toml"):
        np.testing.assert_allclose(run(same, in_process=True).states, first.states, atol=1e-13)


def test_a_function_that_cannot_be_written_down_is_refused():
    lock = threading.Lock()

    def derivative(x, u):
        return x * lock.locked()

    for code, why in ((derivative, "uses lock, which holds a"), (lambda x, u: u, "a lambda")):
        with pytest.raises(ScenarioError, match=why):
            with_code(LAG, truth__code=code)


def test_names_come_from_a_model_object_and_leave_the_fingerprint():
    matrices = (-np.eye(2), [[1], [2]], [[1, 1]], 0)
    named = control.ss(*matrices, states=["angle [rad]", "q[1]"], inputs="volts", outputs="sum")
    tables = NO_TRUTH | {"plant": {"dt": 0.1, "u_max": 1}, "sensor": {}}
    plain, scenario = (with_code(tables, plant__model=m) for m in (control.ss(*matrices), named))
    assert scenario.plant.state_signals == (("angle", "rad"), ("q_1", ""))
    assert scenario.table["plant"]["inputs"] == ["volts"]
    assert scenario.table["sensor"]["outputs"] == ["sum"]
    assert plain.plant.state_labels == plain.plant.input_labels == ()
    assert plain.fingerprint == scenario.fingerprint
    assert with_code(tables, plant__model=named, plant__inputs="V").plant.input_labels == ("V",)
