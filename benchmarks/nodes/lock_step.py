"""One lock step of the four processes, against other rings."""

import socket
import statistics
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from peers.rings import ROLES
from tables import Result, speed_up

from lossyloop.launch import load_scenario, run

_ROUNDS = 7
_STEPS = 6000
_PEERS = {
    "bare": ("Bare ZeroMQ and msgpack, the same seven messages", 0.5),
    "woken": ("HELICS, each federate woken by its message", 4),
    "stepped": ("HELICS, each federate asking for every time", None),
    "scheduled": ("HELICS, each federate knowing its own times", None),
}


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


def run_peer(kind: str, steps: int) -> float:
    ports = _free_ports(5)
    with ExitStack() as running:
        children = []
        for place, role in enumerate(ROLES):
            ring = [f"tcp://127.0.0.1:{ports[index % 4]}" for index in (place, place + 1)]
            where = ring if kind == "bare" or "@" in kind else [str(ports[4]), str(ports[place])]
            command = [
                sys.executable,
                str(Path(__file__).parents[1] / "peers" / "rings.py"),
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
        [run(scenario).summary["wall_seconds"] / _STEPS]
        + [run_peer(kind, _STEPS if kind == "bare" else _STEPS // 10) for kind in _PEERS]
        for _ in range(_ROUNDS)
    ]
    ours, *peers = map(statistics.median, zip(*rounds, strict=True))
    for (name, target), peer in zip(_PEERS.values(), peers, strict=True):
        yield speed_up(name, ours, peer, target)
