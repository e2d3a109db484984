"""The `run` and `plan` commands, and the folder that a run leaves."""

import json
import os
import pty
import sys
from pathlib import Path

import numpy as np
import pytest
from support import KIND_NAMES, ROOT, cli, cli_json, finish, paper, random_scenario, sets, slow

from lossyloop.launch import ScenarioError, load_run, run
from lossyloop.study import load_sweep


def steps(folder):
    return (Path(folder) / "steps.csv").read_bytes()


def test_the_main_job():
    done = cli("run", process=True)
    (folder,) = Path("runs").iterdir()
    assert "completed after 300 steps" in done.stdout
    assert str(folder) in done.stdout
    assert all(line.startswith("Working: ") for line in done.stderr.splitlines())
    names = {"scenario.toml", "steps.csv", "summary.json", "report.html", "figures"}
    assert {path.name for path in folder.iterdir()} == names
    header = b"step,x1,x2,x3,command1,applied1,w1,w2,w3,sent,delivered,source\n"
    assert steps(folder).startswith(header + b"0,10.0,10.0,-10.0,")
    assert load_run(folder).states.shape == (300, 3)


@pytest.mark.slow
def test_one_seed_gives_the_same_bytes_however_it_runs(spawn):
    run(out="alone", in_process=True)
    for _ in range(os.cpu_count()):
        spawn("while True: pass", program=(sys.executable, "-c"))
    together = [spawn("run", "--no-report") for _ in range(2)]
    for process in together:
        finish(process)
    assert [steps(folder) for folder in Path("runs").iterdir()] == [steps("alone")] * 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*map(slow, KIND_NAMES[:-1]), KIND_NAMES[-1]])
def test_each_kind_runs_as_four_processes_and_repeats_from_its_folder(kind):
    scenario = random_scenario(5, controller__kind=kind, plant__x0=[90, 0, 0], run__steps=100)
    run(scenario, out="first")
    run("first/scenario.toml", out="again", in_process=True)
    assert steps("first") == steps("again")
    assert Path("first/scenario.toml").read_text() == Path("again/scenario.toml").read_text()


def test_json_is_the_summary():
    printed = cli_json(
        "run", "--out", "here", "--no-report", *sets(run__steps=30, channel__delivery=1)
    )
    assert printed == json.loads(Path("here/summary.json").read_text())
    assert (printed["format"], printed["status"], printed["steps"], printed["solves"]) == (
        2,
        "completed",
        30,
        10,
    )
    assert printed["dropped_messages"] == dict.fromkeys(
        ("plant", "controller", "channel", "actuator"), 0
    )


def test_a_folder_is_overwritten_only_when_asked():
    run(paper(run__steps=5), out="here", in_process=True)
    before = steps("here")
    Path("here/notes.txt").write_text("mine")
    assert "--overwrite" in cli("run", "--out", "here", status=2).stderr
    assert steps("here") == before
    run(out="here", in_process=True, overwrite=True)
    assert steps("here") != before
    assert Path("here/notes.txt").read_text() == "mine"
    with pytest.raises(ScenarioError, match="cannot be written"):
        run(out="here/notes.txt")


def test_plan():
    policy = cli_json("plan", *sets(controller__zeta=4, controller__protocol="TP1"))
    assert [np.shape(policy[name]) for name in ("eta", "theta", "lambda")] == [(4,), (4, 9), (4, 3)]
    assert policy["objective"] == pytest.approx(9602.7318, rel=1e-6)
    assert policy["objective"] == pytest.approx(
        policy["expected_cost"] + 1000 * policy["regulariser"]
    )
    assert "Objective" in cli("plan").stdout


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        (["run", "absent.toml"], "absent.toml cannot be read"),
        (["run", "masses"], "lossyloop init masses"),
        (["run", "--set", "steps"], "KEY=VALUE"),
        (["run", "--realtime"], "plant.dt"),
        (["run", "--in-process", "--external", "plant"], "Leave out --in-process"),
        (["report", "."], "holds no results"),
    ],
)
def test_bad_usage_leaves_nothing_behind(arguments, says):
    done = cli(*arguments, status=2)
    assert says in done.stderr
    assert not done.stdout
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_a_long_run_shows_progress_on_a_terminal(spawn):
    ours, theirs = pty.openpty()
    spawn("run", *sets(run__steps=10**7), stderr=theirs, env=os.environ | {"TERM": "xterm"})
    os.close(theirs)
    shown = b""
    while b"/10000000" not in shown:
        shown += os.read(ours, 4096)
    os.close(ours)
    assert b"Steps" in shown


def test_stored_folders_of_format_1_open():
    stored = load_run(ROOT / "tests/data/format-1/run")
    assert stored.summary["status"] == "completed"
    assert run(stored.scenario, in_process=True).states == pytest.approx(stored.states, abs=1e-7)
    swept = load_sweep(ROOT / "tests/data/format-1/sweep")
    assert swept.mean_square[:, 0].tolist() == [300, 300]
    assert [cell["settings"] for cell in swept.cells] == [
        {"controller.kind": k} for k in ("sparse", "mpc")
    ]


def test_a_newer_format_asks_for_an_upgrade():
    summary = run(paper(run__steps=2), out="here", in_process=True).summary
    Path("here/summary.json").write_text(json.dumps(summary | {"format": 3}))
    with pytest.raises(ScenarioError, match=r"format 3 .*newer"):
        load_run("here")
    with pytest.raises(ScenarioError, match=r"format 99 .*newer"):
        paper(format=99)
