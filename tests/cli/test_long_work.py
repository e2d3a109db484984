"""Slow commands say what they are doing, and work that cannot fit is refused before it starts."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from support import LOSSYLOOP, cli, loop_of, mentions, paper

import lossyloop
from lossyloop.cli.progress import telling_progress
from lossyloop.launch.activity import Activity, Count, advance, doing
from lossyloop.launch.nodes.packing import commands_fit, datagram_notes
from lossyloop.protocol.codec import command_size
from lossyloop.protocol.datagrams import MAX_BODY_BYTES

SLOW_CODE = """
import time
time.sleep(2.5)
def f(x, u):
    return -x + u
"""
HUNGRY_CODE = """
from lossyloop import cli
from lossyloop.study import checking
def check(scenario):
    raise MemoryError("std::bad_alloc")
checking.check = check
cli.main()
"""
SLOW_SCENARIO = """
plant = {dt = 0.1, x0 = [1], u_max = 1}
truth = {code = "slow.py:f", continuous = true}
noise = {covariance = 1}
channel = {delivery = 1}
"""


def wide(states, inputs, **controller):
    B = np.random.default_rng(0).normal(size=(states, inputs))
    return {
        "plant": {"A": (0.9 * np.eye(states)).tolist(), "B": B.tolist(), "u_max": 5, "x_max": 30},
        "noise": {"covariance": 0.1},
        "channel": {"delivery": 0.9},
        "controller": controller,
    }


@pytest.fixture
def small_machine(monkeypatch):
    psutil = pytest.importorskip("psutil")
    memory, swap = psutil.virtual_memory(), psutil.swap_memory()
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory._replace(available=2 * 10**9))
    monkeypatch.setattr(psutil, "swap_memory", lambda: swap._replace(free=0))


def test_quick_work_is_silent(capsys):
    with telling_progress(), doing("adding"):
        time.sleep(0.25)
    assert capsys.readouterr() == ("", "")


def test_the_time_left_follows_the_pace_since_the_first_count():
    resumed = Activity("adding", Count(600, 1000, "paths", 5.0), Count(700, 1000, "paths", 15.0))
    assert resumed.seconds_left == 30


@pytest.mark.slow
def test_counted_work_says_how_long_it_may_take(capsys):
    said = ""
    with telling_progress(), doing("adding"):
        for done in range(200):
            advance(done, 10**7, "paths")
            time.sleep(0.05)
            if said := capsys.readouterr().err:
                break
    assert "adding" in said and "of 10,000,000 paths" in said and "days more" in said


@pytest.mark.slow
def test_a_slow_command_speaks_into_a_pipe_and_leaves_its_json_clean():
    Path("slow.py").write_text(SLOW_CODE)
    Path("slow.toml").write_text(SLOW_SCENARIO)
    done = cli("check", "slow.toml", "--json", process=True)
    assert json.loads(done.stdout)["states"] == 1
    assert "Working: analysing the loop" in done.stderr


@pytest.mark.slow
def test_memory_that_runs_out_all_the_same_gets_a_plain_message():
    command = [sys.executable, "-P", "-c", HUNGRY_CODE, "check"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert done.returncode == 1
    assert "Out of memory" in done.stderr and "controller.horizon" in done.stderr
    assert "bad_alloc" not in done.stderr


@pytest.mark.slow
def test_json_may_go_to_a_file_while_progress_goes_to_a_pipe():
    with Path("out.json").open("w") as file:
        command = [*LOSSYLOOP, "check", "--json"]
        subprocess.run(command, stdout=file, stderr=subprocess.PIPE, check=True, timeout=100)
    assert json.loads(Path("out.json").read_text())["inputs"] == 1


def test_too_many_steps_are_refused(small_machine):
    with pytest.raises(lossyloop.ScenarioError, match=r"1,000,000,000 steps.*GB.*run\.steps"):
        lossyloop.sweep(paper(run__steps=10**9), out="here", jobs=1)
    assert not Path("here").exists()


def test_a_program_that_cannot_fit_is_refused(small_machine):
    scenario = lossyloop.load_scenario(wide(50, 10, kind="sparse", horizon=25))
    assert any(mentions(note, "solve", "minutes") for note in scenario.notes)
    with pytest.raises(lossyloop.ScenarioError, match=r"GB.*horizon.*controller\.memory"):
        lossyloop.sweep(scenario, jobs=1)


@pytest.mark.parametrize("kind", ["ppc", "guarded-ppc", "mpc", "sparse", "lqr"])
def test_commands_fit_a_datagram_as_the_built_controller_says(kind):
    for horizon in (4, 80, 140) if "ppc" in kind else (4,):
        scenario = paper(controller__kind=kind, controller__horizon=horizon)
        length = scenario.kind.control(scenario.problem).plan_length
        fits = command_size(scenario.steps, 1, length - 1, True, True) <= MAX_BODY_BYTES
        assert commands_fit(scenario) == fits == (horizon < 140)


def test_a_plan_that_outgrows_a_datagram_gets_a_note():
    (note,) = datagram_notes(loop_of(wide(2, 10, kind="ppc", horizon=20)))
    assert "UDP" in note and "controller.horizon" in note
    assert datagram_notes(loop_of(wide(2, 10, kind="ppc", horizon=5))) == []
