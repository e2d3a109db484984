"""One lock step of the four processes, against two other rings."""

import socket
import statistics
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from peer_rings import ROLES
from tables import Result, speed_up

from lossyloop.launch import load_scenario, run

_ROUNDS, _STEPS = 5, 6000


def _free_ports(count: int) -> list[int]:
    """Each with the next one free too, as HELICS needs."""
    ports: list[int] = []
    with ExitStack() as held:
        while len(ports) < count:
            port = held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
            try:
                held.enter_context(socket.create_server(("127.0.0.1", port + 1)))
            except OSError:
                continue
            ports.append(port)
    return ports


def _peer(kind: str, steps: int) -> float:
    ports = _free_ports(5)
    with ExitStack() as running:
        children = []
        for place, role in enumerate(ROLES):
            ring = [f"tcp://127.0.0.1:{ports[index % 4]}" for index in (place, place + 1)]
            where = ring if kind == "bare" else [str(ports[4]), str(ports[place])]
            command = [
                sys.executable,
                str(Path(__file__).with_name("peer_rings.py")),
                kind,
                role,
                str(steps),
            ]
            children.append(
                running.enter_context(subprocess.Popen([*command, *where], stdout=subprocess.PIPE))
            )
            running.callback(children[-1].kill)
        return float(children[0].communicate(timeout=120)[0].split()[-1])


def against_other_rings() -> Iterator[Result]:
    """Ours is the built-in scenario, with its solves, validation and record."""
    scenario = load_scenario(None, {"run.steps": _STEPS})
    rounds = [
        (
            run(scenario).summary["wall_seconds"] / _STEPS,
            _peer("bare", _STEPS),
            _peer("helics", _STEPS // 5),
        )
        for _ in range(_ROUNDS)
    ]
    ours, bare, helics = map(statistics.median, zip(*rounds, strict=True))
    yield speed_up("A lock step, against bare ZeroMQ and msgpack", ours, bare, 0.5)
    yield speed_up("A lock step, against HELICS", ours, helics, 4)
