"""Nodes and launchers that die, and nodes that are only slow."""

import os
import signal
import time
from pathlib import Path

import pytest
from support import alive, finish, nodes_of, paper, recorded, sets, wait_for

from lossyloop.launch import load_run, run
from lossyloop.protocol.messages import ROLES


@pytest.fixture
def running(spawn):
    launcher = spawn("run", "--out", "here", *sets(run__steps=10**7))
    wait_for(lambda: recorded("here") > 50)
    nodes = nodes_of(launcher)
    assert sorted(nodes) == sorted(ROLES)
    yield launcher, nodes
    wait_for(lambda: not any(map(alive, nodes.values())), 5)


def assert_steps_kept(status):
    result = load_run("here")
    assert result.summary["status"] == status
    assert result.summary["steps"] == len(result.states) > 50
    whole = run(paper(run__steps=len(result.states)), in_process=True)
    assert (result.states == whole.states).all()
    assert result.summary["average_cost"] == pytest.approx(whole.summary["average_cost"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("role", "number"),
    [
        ("plant", signal.SIGKILL),
        ("controller", signal.SIGTERM),
        ("plant", signal.SIGTERM),
        ("channel", signal.SIGKILL),
        ("actuator", signal.SIGKILL),
    ],
)
def test_a_killed_node_is_named(running, role, number):
    launcher, nodes = running
    nodes[role].send_signal(number)
    assert f"The {role} was" in finish(launcher, 1, timeout=5)
    assert_steps_kept("failed")


@pytest.mark.slow
def test_a_node_killed_while_starting_is_named(spawn):
    launcher = spawn("run", "--out", "here")
    wait_for(lambda: nodes_of(launcher).get("channel")).kill()
    assert "The channel was killed" in finish(launcher, 1, timeout=10)
    assert load_run("here").summary["steps"] == 0


@pytest.mark.slow
def test_ctrl_c(running):
    launcher, _ = running
    os.killpg(launcher.pid, signal.SIGINT)
    assert "interrupted" in finish(launcher, 130, timeout=5)
    assert_steps_kept("interrupted")


def test_ctrl_c_in_process(spawn):
    launcher = spawn("run", "--in-process", "--out", "here", *sets(run__steps=10**7))
    wait_for(lambda: recorded("here") > 50)
    launcher.send_signal(signal.SIGINT)
    finish(launcher, 130, timeout=5)
    assert_steps_kept("interrupted")


@pytest.mark.slow
def test_no_child_outlives_a_killed_launcher(running):
    launcher, nodes = running
    launcher.kill()
    wait_for(lambda: not any(map(alive, nodes.values())), 5)
    assert Path("here/summary.json").exists()
    assert len(load_run("here").states) > 50


@pytest.mark.slow
def test_a_slow_controller_is_not_taken_for_dead(running):
    launcher, nodes = running
    nodes["controller"].suspend()
    time.sleep(6)
    before = recorded("here")
    nodes["controller"].resume()
    wait_for(lambda: recorded("here") > before + 50)
    launcher.send_signal(signal.SIGINT)
    finish(launcher, 130)
    assert_steps_kept("interrupted")


def test_a_folder_whose_writers_all_died_still_opens():
    run(out="here", in_process=True)
    Path("here/summary.json").unlink()
    Path("here/steps.csv").write_bytes(Path("here/steps.csv").read_bytes()[:-30])
    assert_steps_kept("failed")
    assert load_run("here").summary["steps"] == 299


@pytest.mark.slow
def test_nodes_import_no_plotting_or_modelling_library(running):
    launcher, nodes = running
    for node in nodes.values():
        loaded = " ".join(mapping.path for mapping in node.memory_maps())
        assert "numpy" in loaded
        assert not any(name in loaded for name in ("matplotlib", "cvxpy", "scipy/"))
    launcher.terminate()
