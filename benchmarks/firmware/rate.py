"""The rate that an exported controller and actuator hold over UDP, beside a bare echo's."""

import re
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from tables import Result

import lossyloop

_CART_POLE = Path(__file__).parents[2] / "scenario/examples/cart-pole.toml"
_ECHO = Path(__file__).parent / "echo.c"
_LINKS = ("channel", "sensor.channel")
_SECONDS = 2
_TARGET = 5000
_RATES = (10_000, _TARGET, 4000, 3000, 2000, 1000)
_MOST_LATE = 0.01


def _build(folder: Path) -> tuple[Path, Path]:
    """The cart-pole's filter and QP, for a link with no delay, so that each step has a command."""
    settings = {f"{table}.{key}": 0 for table in _LINKS for key in ("delay", "jitter")}
    lossyloop.export(lossyloop.load_scenario(_CART_POLE, settings), out=folder)
    sources = [folder / "example/udp.c", *folder.glob("src/*.c")]
    gcc = ["gcc", "-O2", f"-I{folder}/include"]
    subprocess.run([*gcc, *sources, "-o", folder / "udp", "-lm"], check=True)
    subprocess.run([*gcc, _ECHO, "-o", folder / "echo"], check=True)
    return folder / "udp", folder / "echo"


def _free_ports() -> tuple[int, int]:
    with socket.socket(type=socket.SOCK_DGRAM) as one, socket.socket(type=one.type) as other:
        one.bind(("127.0.0.1", 0))
        other.bind(("127.0.0.1", 0))
        return one.getsockname()[1], other.getsockname()[1]


def _late_share(program: Path, rate: int) -> float:
    """Of the steps, those that ended without their own command."""
    ours, theirs = map(str, _free_ports())
    span = [str(rate * _SECONDS), str(1 / rate)]
    with subprocess.Popen([program, "controller", theirs, "127.0.0.1", ours, *span]) as controller:
        try:
            time.sleep(0.1)
            command = [str(program), "actuator", ours, "127.0.0.1", theirs, *span]
            told = subprocess.check_output(command, text=True)
        finally:
            controller.kill()
    steps, _, prompt = map(int, re.findall(r"\d+", told)[:3])
    return 1 - prompt / steps


def against_a_bare_echo() -> Iterator[Result]:
    """The two take turns, and each comes down until it holds a rate."""
    held: dict[Path, tuple[int, float]] = {}
    with tempfile.TemporaryDirectory() as folder:
        programs = _build(Path(folder))
        for rate in _RATES:
            for program in programs:
                if program not in held and (late := _late_share(program, rate)) < _MOST_LATE:
                    held[program] = rate, late
    (ours, late), (bare, _) = (held.get(program, (0, 1.0)) for program in programs)
    cells = {
        "Exported loop": f"{ours} Hz",
        "Its late steps": f"{late:.2%}" if ours else "none held",
        "Bare echo": f"{bare} Hz",
        "Target": f"{_TARGET} Hz, or 0.8 of the echo",
    }
    yield Result(cells, ours > 0 and ours >= min(_TARGET, 0.8 * bare))
