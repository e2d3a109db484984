"""What each process loads as it starts, and the nodes that start before the scenario is read."""

import os
import pickle
import signal
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import click
import pytest
from support import alive, finish, nodes_of, paper, wait_for

from lossyloop.cli.app import lossyloop as command_group
from lossyloop.launch.nodes.node import NodeSettings
from lossyloop.launch.nodes.scenario_node import brief
from lossyloop.protocol.ring import NodeId

SLOW_CODE = """
import os, time
while not os.path.exists("go"):
    time.sleep(0.01)
def f(x, u):
    raise ValueError("no model")
"""
SLOW_SCENARIO = """
plant = {dt = 0.1, x0 = [1], u_max = 1}
truth = {code = "slow.py:f", continuous = true}
noise = {covariance = 1}
channel = {delivery = 1}
"""


def modules_after(script, given=b""):
    script += "; import sys; print(*sys.modules)"
    return (
        subprocess.check_output([sys.executable, "-P", "-c", script], input=given).decode().split()
    )


def test_the_help_loads_no_numpy():
    script = "from lossyloop.cli.app import lossyloop; lossyloop(['-h'], standalone_mode=False)"
    loaded = modules_after(script)
    assert "click" in loaded
    assert "numpy" not in loaded


@pytest.mark.parametrize("name", command_group.commands)
def test_a_line_in_the_help_is_the_start_of_its_commands_own(name):
    _, command, _ = command_group.resolve_command(click.Context(command_group), [name])
    assert command.params == getattr(import_module(command.callback.__module__), name).params
    assert command.help.startswith(command_group.commands[name].help.rstrip("."))


@pytest.mark.parametrize("role", ["channel", "actuator"])
def test_a_briefed_node_loads_neither_the_scenario_nor_the_controller(role):
    briefing = pickle.dumps(brief(paper(), NodeSettings(NodeId(role), False, 1)))
    script = (
        "import pickle, sys, lossyloop.launch.nodes.child; "
        "pickle.load(sys.stdin.buffer).make_role()"
    )
    loaded = modules_after(script, briefing)
    assert f"lossyloop.{role}.role" in loaded
    assert not {"pydantic", "lossyloop.controller"} & set(loaded)


@pytest.fixture
def reading(spawn):
    """A launcher that is held at the user's file until `go` exists, with its first two nodes."""
    Path("slow.py").write_text(SLOW_CODE)
    Path("slow.toml").write_text(SLOW_SCENARIO)
    launcher = spawn("run", "slow.toml")
    wait_for(lambda: set(nodes_of(launcher)) == {"plant", "controller"})
    nodes = nodes_of(launcher)
    yield launcher
    wait_for(lambda: not any(map(alive, nodes.values())), 10)


@pytest.mark.slow
def test_a_refused_scenario_leaves_no_node_behind(reading):
    Path("go").touch()
    assert "no model" in finish(reading, 2)


def test_ctrl_c_before_the_run_leaves_no_node_behind(reading):
    os.killpg(reading.pid, signal.SIGINT)
    assert "Traceback" not in finish(reading, 130)


def test_a_launcher_killed_before_the_run_leaves_no_node_behind(reading):
    reading.kill()
    assert "Traceback" not in finish(reading, -signal.SIGKILL)
