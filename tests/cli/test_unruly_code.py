"""Code that writes to standard output, or ends its process."""

from pathlib import Path

import pytest
from support import cli, cli_json, mentions, recorded, sets

from lossyloop.launch import load_run

pytestmark = pytest.mark.slow

SCENARIO = """
plant = { dt = 0.1, u_max = 1, x0 = [1], x_max = 1.5 }
truth = { code = "mine.py:next_state" }
noise = { covariance = 0.1 }
channel = { delivery = 0.7 }
controller = { kind = "lqr" }
run = { steps = 20 }
"""
CODE = """
import os, sys, threading
from os import _exit

os.write(1, b"descriptor")
sys.stdout.write("stream")
sys.__stdout__.write("first stream")

def next_state(x, u):
    return 0.5 * x + u

class Leaves:
    def __init__(self, from_thread=False):
        self.from_thread = from_thread

    def control(self, now):
        if now.step == 5 and self.from_thread:
            thread = threading.Thread(target=lambda: _exit(0))
            thread.start()
            thread.join()
        if now.step == 5:
            _exit(0)
        return 0
"""
LEAVES = sets(controller__kind="python", controller__code="mine.py:Leaves")
IN_WORKERS = "sweep --vary channel.delivery=0.5,0.6 --paths 2 --jobs 2"


@pytest.fixture(autouse=True)
def files(own_folder):
    Path("mine.toml").write_text(SCENARIO)
    Path("mine.py").write_text(CODE)


@pytest.mark.parametrize("command", ["check", "run --no-report", IN_WORKERS])
def test_json_is_all_that_reaches_standard_output(command):
    assert cli_json(*command.split(), "mine.toml", process=True)


@pytest.mark.parametrize("mode", ["--in-process", "--no-report"])
def test_an_exit_is_a_failure_that_keeps_the_steps(mode):
    summary = cli_json("run", "mine.toml", "--out", "out", mode, *LEAVES, status=1, process=True)
    assert mentions(summary["reason"], "line 22", "Leaves.control", "os._exit(0)")
    assert len(load_run("out").states) == 5


def test_an_exit_stops_a_sweep():
    done = cli(*IN_WORKERS.split(), "mine.toml", *LEAVES, status=2, process=True)
    assert "os._exit(0)" in done.stderr


def test_an_exit_from_the_codes_own_thread_is_a_failure():
    arguments = [*LEAVES, *sets(controller__parameters__from_thread="true"), "--in-process"]
    done = cli("run", "mine.toml", "--out", "out", *arguments, status=1, process=True)
    assert "os._exit(0)" in done.stderr
    assert recorded(Path("out")) == 5
