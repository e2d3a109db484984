"""What several test files need."""

import json
import os
import re
import shutil
import socket
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from command_line import LOSSYLOOP as LOSSYLOOP
from command_line import in_new_process, in_this_process
from scipy.linalg import block_diag

from lossyloop.launch import load_scenario
from lossyloop.launch.loop import Ring
from lossyloop.study.sweeps.paths import Block, blocks

ROOT = Path(__file__).parent.parent
KIND_NAMES = ("sparse", "spc", "mpc", "ppc", "guarded-ppc")
BURSTY = {
    "kind": "gilbert-elliott",
    "delivery_good": 0.9,
    "delivery_bad": 0.1,
    "good_to_bad": 0.2,
    "bad_to_good": 0.3,
}


def paper(**overrides):
    """The built-in scenario. Overrides are spelt controller__mu=0."""
    return load_scenario(None, {key.replace("__", "."): value for key, value in overrides.items()})


def scenario_of(A, B, **overrides):
    base = {
        "plant": {"A": A, "B": B, "u_max": 1},
        "noise": {"covariance": 0.01},
        "channel": {"delivery": 0.6},
    }
    return load_scenario(base, {key.replace("__", "."): value for key, value in overrides.items()})


def loop_of(tables, **overrides):
    return load_scenario(
        tables, {key.replace("__", "."): value for key, value in overrides.items()}
    )


def example(name, **overrides):
    """As `init` writes it."""
    return loop_of(ROOT / f"scenario/examples/{name}.toml", **overrides)


def simulate(scenario, paths):
    """As a sweep does. Each array is (step, path, ...)."""
    parts = list(blocks(scenario, list(range(paths)), np.zeros(paths, bool)))
    return Block._make(map(np.concatenate, zip(*parts, strict=True)))


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def random_scenario(seed, **overrides):
    """Two inputs with unequal bounds, correlated noise, and a Schur part beside an oscillator."""
    rng = np.random.default_rng(seed)
    skew, mix, weight = np.eye(3) + 0.3 * rng.standard_normal((3, 3, 3))
    A = skew @ block_diag(rotation(rng.uniform(0.3, 2.5)), 0.6) @ np.linalg.inv(skew)
    chosen = {
        "plant__u_max": rng.uniform(1, 4, 2),
        "plant__x0": 4 * rng.standard_normal(3),
        "noise__covariance": 0.5 * mix @ mix.T,
        "controller__Q": weight @ weight.T,
        "controller__R": [[0.5, 0.1], [0.1, 0.3]],
        "controller__horizon": 4,
        "controller__interval": 3,
    }
    return scenario_of(A, rng.standard_normal((3, 2)), **chosen | overrides)


def sets(**overrides):
    pairs = (f"{key.replace('__', '.')}={value}" for key, value in overrides.items())
    return [word for pair in pairs for word in ("--set", pair)]


def slow(*values):
    """One case of a parametrised test, for `pytest -m slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def cli(*arguments, status=0, process=False):
    """`process` is for a test of start-up, of exits, or of what --json keeps off the output."""
    done = (in_new_process if process else in_this_process)(list(map(str, arguments)))
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    done.stderr = unwrapped(done.stderr)
    return done


def unwrapped(messages):
    """With each message of standard error on one line."""
    return re.sub(r"\n {4,}", " ", messages)


def printed(*arguments, **options):
    """A command's output on one line, so that a phrase is found wherever it was wrapped."""
    return " ".join(cli(*arguments, **options).stdout.split())


def cli_json(*arguments, **options):
    return json.loads(cli(*arguments, "--json", **options).stdout, parse_constant=pytest.fail)


def finish(process, status=0, timeout=90):
    """Waits for a spawned process, and gives its standard error."""
    errors = process.communicate(timeout=timeout)[1]
    assert process.returncode == status, errors
    assert "Traceback" not in errors, errors
    return unwrapped(errors)


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return result


def recorded(folder):
    path = Path(folder) / "steps.csv"
    return path.read_bytes().count(b"\n") - 1 if path.exists() else 0


def nodes_of(launcher):
    """The launcher's living children, by role."""
    found = {}
    for child in psutil.Process(launcher.pid).children():
        try:
            found[child.cmdline()[-1]] = child
        except (psutil.Error, IndexError):
            continue
    return found


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def free_addresses(count):
    """Below the range that the system hands out, and apart for each test process."""
    found, port = [], 20_000 + os.getpid() % 100 * 100
    while len(found) < count:
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind(("127.0.0.1", port := port + 1))
            except OSError:
                continue
        found.append(f"tcp://127.0.0.1:{port}")
    return found


def require(condition, what):
    """CI must have everything; a user's machine need not."""
    if not condition:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def tool(name):
    path = shutil.which(name)
    require(path, name)
    return path


def path_by_path(scenario, paths):
    """Arrays (step, path, ...) from the roles: states, commands, inputs, bytes and solves."""
    rows = [
        [
            (
                step.x,
                report.u,
                last_input(step.input),
                report.bytes_by_actuator,
                report.solve_seconds is not None,
            )
            for step in Ring.of(scenario, path).steps()
            for report in [step.report]
        ]
        for path in range(paths)
    ]
    return [
        np.array([[step[field] for step in path] for path in rows], float).swapaxes(0, 1)
        for field in range(5)
    ]


def assert_sweep_equals_runs(scenario, paths=4, tolerance=1e-8):
    together = list(blocks(scenario, list(range(paths)), np.zeros(paths, bool)))
    for field, expected in enumerate(path_by_path(scenario, paths)):
        found = np.concatenate([block[field] for block in together])
        np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance, err_msg=str(field))


def last_input(message):
    """That with which the actuator's step ends."""
    return message.changes[-1][1] if message.changes else message.u


def mentions(text, *parts):
    """Whether one sentence holds these values and key words, in this order."""
    between = r"(?:(?!\.\s).)*"
    return bool(re.search(between.join(map(re.escape, parts)), unwrapped(text), re.DOTALL))
