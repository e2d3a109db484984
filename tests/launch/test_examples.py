"""The programs in examples/, which know only the wire protocol."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, cli, finish, recorded, require, sets, tool, wait_for

from lossyloop.launch import load_run


@pytest.fixture(scope="module")
def c_actuator(tmp_path_factory):
    require(
        all(Path("/usr/include", name).exists() for name in ("zmq.h", "msgpack.h")),
        "libzmq3-dev and libmsgpack-dev",
    )
    program = tmp_path_factory.mktemp("c") / "actuator"
    flags = ["-std=c11", "-Wall", "-Wextra", "-Werror", "-O2", "-lzmq", "-lmsgpackc", "-lm"]
    subprocess.run([tool("gcc"), ROOT / "examples/actuator.c", "-o", program, *flags], check=True)
    return program


def run_with(spawn, role, program, peers, *arguments):
    launcher = spawn("run", *arguments, "--external", role, "--out", "here", "--no-report")
    wait_for(Path("here/connect.json").exists)
    addresses = json.loads(Path("here/connect.json").read_text())
    finish(spawn(*(addresses[peer] for peer in peers), program=program))
    told = finish(launcher)
    assert all(addresses[peer] in told for peer in peers)
    return load_run("here")


@pytest.mark.parametrize(
    "arguments",
    [
        [],
        sets(controller__protocol="tp1"),
        sets(controller__kind="guarded-ppc", plant__x0="[300,0,0]"),
        [
            "building.toml",
            *sets(channel__duplicate=0.2, channel__reorder=0.2, channel__ack_delivery=0.7),
        ],
    ],
)
def test_the_c_actuator_gives_the_same_steps(spawn, c_actuator, arguments):
    cli("init", "building")
    theirs = run_with(spawn, "actuator", [c_actuator], ["channel", "plant"], *arguments)
    cli("run", *arguments, "--in-process", "--out", "ours", "--no-report")
    assert Path("here/steps.csv").read_bytes() == Path("ours/steps.csv").read_bytes()
    assert theirs.summary["late_packets"] == load_run("ours").summary["late_packets"]


def test_the_c_actuator_runs_in_real_time(spawn, c_actuator):
    settings = sets(
        controller__kind="guarded-ppc", plant__x0="[100,0,0]", plant__dt=0.03, run__steps=80
    )
    result = run_with(
        spawn, "actuator", [c_actuator], ["channel", "plant"], "--realtime", *settings
    )
    assert {"packet", "buffer"} <= set(result.source)
    assert abs(result.states[-1]).max() < 30


@pytest.mark.parametrize("mode", [[], ["--realtime"]])
def test_the_death_of_an_external_actuator_fails_the_run(spawn, c_actuator, mode):
    settings = sets(plant__dt=0.02, run__steps=10**7)
    launcher = spawn("run", *mode, *settings, "--external", "actuator", "--out", "here")
    wait_for(Path("here/connect.json").exists)
    addresses = json.loads(Path("here/connect.json").read_text())
    actuator = spawn(addresses["channel"], addresses["plant"], program=[c_actuator])
    wait_for(lambda: recorded("here") > 5)
    actuator.kill()
    assert "connection to the actuator" in finish(launcher, 1, timeout=10)


def test_the_nonlinear_tank_settles_under_loss(spawn):
    cli("init", "quadruple-tank")
    program = [sys.executable, "-I", ROOT / "examples/tank.py"]
    result = run_with(spawn, "plant", program, ["plant"], "quadruple-tank.toml")
    assert result.delivered.mean() == pytest.approx(0.7, abs=0.08)
    assert abs(result.states[0]).max() == pytest.approx(4)
    assert abs(result.states[150:]).max() < 0.05
    # Far from the operating point the linear model errs; near it, it does not.
    assert abs(result.noise[:10]).max() > 1e-3 > 100 * abs(result.noise[150:]).max()


def test_the_examples_import_nothing_of_ours():
    assert "import lossyloop" not in (text := (ROOT / "examples/tank.py").read_text())
    assert "from lossyloop" not in text
