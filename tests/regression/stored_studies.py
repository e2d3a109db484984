"""Small runs of `compare` and `risk`, whose JSON results are stored in tests/data/regression.

After a change that is meant to alter them, store them again:

    uv run python tests/regression/stored_studies.py
"""

import contextlib
import json
import shlex
import tempfile
from pathlib import Path

from click.testing import CliRunner

from lossyloop.cli.commands.comparing import compare
from lossyloop.cli.commands.risking import risk

RESULTS = Path(__file__).parents[1] / "data/regression/studies.json"

LOOP = """format = 2
plant = { A = [[1.1]], B = [1], dt = 1, u_max = 6 }
noise = { covariance = 0.2 }
channel = { delivery = 0.8 }
controller = { kind = "linear", K = 0.9 }
"""
SENSOR = "--set sensor.C=[[1]] --set sensor.covariance=0.1 --set sensor.channel.delivery=0.9"
COMPARE = "compare --paths 4 --steps 16 --warmup 4"
RISK = "risk --paths 1024 --steps 100 --set plant.x_max=4"
COMMANDS = {
    "compare-plain": f"{COMPARE} --set plant.A=[[0.9]] --max-packet-share 0.5",
    "compare-rounding": f"{COMPARE} --set channel.delay=0.9 --set controller.K=1.1",
    "compare-hopeless": f"{COMPARE} --set plant.A=[[9]]",
    "risk-plain": f"{RISK} --mission 1000",
    "risk-sensor": f"{RISK} {SENSOR} --set controller.kind=lqr --nearness margin",
    "risk-rounding": f"{RISK} --set channel.delay=0.9 --set controller.K=1.1",
}


def printed(name, *more):
    """Run in the current folder."""
    Path("loop.toml").write_text(LOOP)
    command, *arguments = shlex.split(COMMANDS[name])
    arguments = ["loop.toml", *arguments, "--jobs", "1", *more]
    found = {"compare": compare, "risk": risk}[command]
    done = CliRunner().invoke(found, arguments, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def result(name):
    found = json.loads(printed(name, "--json", "--no-report"))
    return {key: value for key, value in found.items() if key != "versions"}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        lines = [f"{json.dumps(name)}: {json.dumps(result(name))}" for name in COMMANDS]
    RESULTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
