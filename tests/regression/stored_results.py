"""Commands whose JSON results are stored in tests/data/regression.

After a change that is meant to alter them, store them again:

    uv run python tests/regression/stored_results.py
"""

import contextlib
import json
import shlex
import tempfile
from pathlib import Path

from click.testing import CliRunner

from lossyloop.cli.commands.budgeting import budget
from lossyloop.cli.commands.fitting import fit
from lossyloop.cli.commands.inspecting import check
from lossyloop.cli.commands.studying import reproduce, sweep

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "tests/data/regression/results.json"

FILES = {
    "loop.toml": """format = 2
plant = { A = [[1.1]], B = [1], dt = 1, u_max = 20, x0 = [2] }
noise = { covariance = 0.2 }
channel = { delivery = 0.8 }
controller = { kind = "lqr" }
run = { steps = 40 }
""",
    "bursts.csv": "delivered\n" + "".join(f"{int(k % 50 > 5)}\n" for k in range(1200)),
    "delays.csv": "rtt_ms\n" + "".join(f"{2 + k * k % 7}\n" for k in range(60)),
}
SENSOR = "--set sensor.C=[[1]] --set sensor.covariance=0.1 --set sensor.channel.delivery=0.9"
PID = "--set controller.kind=pid --set controller.kp=0.9"
FEW = "--paths 6 --jobs 1"
COMMANDS = {
    "check-paper": "check",
    "check-tp1": "check --set controller.protocol=tp1 --set controller.radius=1e5",
    "check-cart-pole": f"check {shlex.quote(str(ROOT / 'scenario/examples/cart-pole.toml'))}"
    " --set format=2",
    "check-lqr": "check loop.toml --set actuator.late=drop",
    "check-hopeless": "check loop.toml --set channel.delivery=0.1",
    "check-sensor": f"check loop.toml {PID} {SENSOR} --set noise.kind=uniform",
    "check-part-of-a-step": f"check loop.toml {PID} --set channel.delay=0.5",
    "check-ticks": f"check loop.toml {PID} --set channel.delay=0.2 --set actuator.timing=tick",
    "check-jitter": "check loop.toml --set controller.kind=ppc --set channel.jitter=0.4",
    "check-stalls": "check loop.toml --set controller.kind=ppc --set plant.A=[[2]] "
    "--set channel.delays=[0,0,5,5,5,5,5,5,0,0]",
    "fit-bursts": "fit bursts.csv",
    "fit-delays": "fit delays.csv --period 0.01",
    "sweep-kinds": f"sweep loop.toml {FEW} --vary controller.kind=lqr,ppc "
    "--vary channel.delivery=0.05,0.9",
    "sweep-sensor": f"sweep loop.toml {FEW} {SENSOR} --set noise.kind=uniform --warmup 5",
    "sweep-tracking": f"sweep loop.toml {FEW} --set reference.setpoint=1 --set plant.x_max=2.2 "
    "--vary controller.R=1,5",
    "sweep-rounding": f"sweep loop.toml {FEW} {PID} --vary channel.delay=0,0.5",
    "sweep-diverging": f"sweep loop.toml {FEW} --vary plant.A=[[3]],[[1]] --vary controller.R=1,2",
    "sweep-one-path": "sweep --paths 1 --set run.steps=12 --set controller.protocol=tp1",
    "budget-delivery": f"budget loop.toml {FEW} --max-cost 0.7",
    "budget-delay": f"budget loop.toml {FEW} --max-cost 1.2 --for channel.delay",
    "budget-exact": f"budget loop.toml {FEW} {PID} --max-cost 1 --set plant.u_max=inf",
    "budget-refused": f"budget loop.toml {FEW} --max-cost 0.1 --set channel.delay=1",
    "budget-sensor": f"budget loop.toml {FEW} {SENSOR} --set noise.kind=uniform --max-cost 0.1 "
    "--for sensor.channel.delay",
    "reproduce": "reproduce --paths 2 --jobs 1",
}


def printed(name, *more):
    """Run in the current folder."""
    for file, text in FILES.items():
        Path(file).write_text(text)
    command, *arguments = shlex.split(COMMANDS[name])
    found = {each.name: each for each in (budget, check, fit, reproduce, sweep)}[command]
    done = CliRunner().invoke(found, [*arguments, *more], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def result(name):
    more = ["--no-report"] if name.startswith(("sweep", "reproduce")) else []
    text = printed(name, "--json", *more)
    for folder in (Path.cwd().resolve(), ROOT):
        text = text.replace(f"{folder}/", "")
    return {key: value for key, value in json.loads(text).items() if key != "versions"}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        lines = [f"{json.dumps(name)}: {json.dumps(result(name))}" for name in COMMANDS]
    RESULTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
