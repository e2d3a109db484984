"""Peers for our ring: four processes that pass messages round and do nothing else.

Run as `rings.py KIND ROLE STEPS ADDRESSES...`. In lock step, the plant prints its seconds per
step. With a KIND such as `udp@1000` it follows the clock, and prints its share of late steps.
"""

import socket
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any

import msgpack
import zmq

ROLES = ("plant", "controller", "channel", "actuator")

_WARM_UP = 200


def _repeat(step: Callable[[int], None], steps: int) -> float:
    for number in range(_WARM_UP):
        step(number)
    started = time.perf_counter()
    for number in range(_WARM_UP, _WARM_UP + steps):
        step(number)
    return (time.perf_counter() - started) / steps


def _step_over(role: str, up: Any, down: Any) -> Callable[[int], None]:
    """The seven messages of a step, each read by a blocking call in a known order."""
    script = {
        "plant": [(down, "state"), (down, None), (up, None)],
        "controller": [(up, None), (down, "command"), (up, "report"), (down, None)],
        "channel": [(up, None), (down, "command"), (down, None), (up, "ack")],
        "actuator": [(up, None), (up, "ack"), (down, "input")],
    }[role]

    def step(number: int) -> None:
        for link, kind in script:
            if kind:
                link.send(msgpack.packb({"v": 1, "type": kind, "step": number, "u": [0.5] * 3}))
            else:
                msgpack.unpackb(link.recv())

    return step


@contextmanager
def _links(bind: str, connect: str) -> Iterator[tuple[Any, Any]]:
    context = zmq.Context()
    up = context.socket(zmq.DEALER)
    down = context.socket(zmq.DEALER)
    up.bind(bind)
    down.connect(connect)
    yield up, down
    context.destroy(1000)


def bare(role: str, steps: int, bind: str, connect: str) -> float:
    with _links(bind, connect) as (up, down):
        return _repeat(_step_over(role, up, down), steps)


def _with_datagrams(role: str, up: Any, down: Any, bind: str, connect: str) -> tuple[Any, Any]:
    """As ours: states, commands to the actuator and ACKs from it. Reports stay on ZeroMQ."""
    sends_down = role in ("plant", "channel")
    port = int((connect if sends_down else bind).rpartition(":")[2])
    ours, theirs = (port + 1, port) if sends_down else (port, port + 1)
    udp = socket.socket(type=socket.SOCK_DGRAM)
    udp.bind(("127.0.0.1", ours))
    udp.connect(("127.0.0.1", theirs))
    link = SimpleNamespace(
        send=up.send if role == "controller" else udp.send,
        recv=down.recv if role == "plant" else partial(udp.recv, 1500),
    )
    return (up, link) if sends_down else (link, down)


def clocked(kind: str, role: str, steps: int, bind: str, connect: str) -> float:
    transport, rate = kind.split("@")
    with _links(bind, connect) as (up, down):
        step = over_tcp = _step_over(role, up, down)
        if transport == "udp":
            step = _step_over(role, *_with_datagrams(role, up, down, bind, connect))
        _repeat(over_tcp, 1)  # after which all four have their sockets
        start, late = time.perf_counter(), 0
        for number in range(steps):
            step(number)
            if role == "plant":
                left = start + (number + 1) / int(rate) - time.perf_counter()
                if left < 0:
                    late += 1
                else:
                    time.sleep(left)
        return late / steps


def federate(style: str, role: str, steps: int, broker_port: str, own_port: str) -> float:
    """Time is a count of hops. The `style` is how a federate waits for its turn.

    "stepped" asks for every time, "woken" sleeps until a message comes, and "scheduled" asks only
    for the times at which it acts.
    """
    import helics

    place = ROLES.index(role)
    local = "--local_interface=tcp://127.0.0.1"
    broker = None
    if role == "plant":
        broker = helics.helicsCreateBroker("zmq", "", f"-f 4 {local} --port={broker_port}")
    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
    helics.helicsFederateInfoSetCoreInitString(
        info,
        f"-f 1 {local} --port={own_port} "
        f"--broker_address=tcp://127.0.0.1 --brokerport={broker_port}",
    )
    helics.helicsFederateInfoSetFlagOption(
        info, helics.HELICS_FLAG_UNINTERRUPTIBLE, style != "woken"
    )
    helics.helicsFederateInfoSetTimeProperty(info, helics.HELICS_PROPERTY_TIME_PERIOD, 1.0)
    member = helics.helicsCreateMessageFederate(role, info)
    endpoint = member.register_global_endpoint(role)
    member.enter_executing_mode()

    def step(number: int) -> None:
        turn = 4 * number + place + 1
        expects_message = number > 0 or role != "plant"  # the plant speaks first
        if style == "woken" and expects_message:
            while not endpoint.has_message():
                member.request_time(10**8)
        else:
            first_hop = max(turn - 3, 1) if style == "stepped" else turn
            for hop in range(first_hop, turn + 1):
                member.request_time(hop)
        if expects_message:
            sent_at = number - 1 if role == "plant" else number
            assert msgpack.unpackb(endpoint.get_message().raw_data)["step"] == sent_at
        endpoint.send_data(msgpack.packb({"step": number, "u": [0.5] * 3}), ROLES[(place + 1) % 4])

    seconds = _repeat(step, steps)
    member.disconnect()
    if broker:
        broker.wait_for_disconnect()
    return seconds


if __name__ == "__main__":
    kind, role, steps, first, second = sys.argv[1:]
    play = bare if kind == "bare" else partial(clocked if "@" in kind else federate, kind)
    print(play(role, int(steps), first, second))
