"""A node's addresses, and what it says of the messages that it drops."""

import json
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

import msgpack
import pytest
import zmq
from support import LOSSYLOOP, finish, paper, require, sets, tool, wait_for

from lossyloop.launch import load_run
from lossyloop.launch.nodes.serve import react
from lossyloop.launch.roles import make_plant
from lossyloop.protocol.errors import AddressError
from lossyloop.protocol.handshake import Peer
from lossyloop.protocol.link import ANY_LOOPBACK_PORT, Endpoint
from lossyloop.protocol.messages import ROLES, Hello
from lossyloop.protocol.ring import ACTUATOR, PLANT
from lossyloop.protocol.role import UP
from lossyloop.protocol.station import Station


@contextmanager
def foreign_actuator():
    """Our plant's station, and a function that sends it a message as its actuator."""
    station = Station(PLANT, {UP: Peer(ACTUATOR, Hello(role="plant"))})
    with station, zmq.Context() as context, context.socket(zmq.DEALER) as peer:
        peer.linger = 0
        peer.connect(station.open(UP, Endpoint(ANY_LOOPBACK_PORT, bind=True)))
        yield station, lambda **fields: peer.send(msgpack.packb({"v": 1} | fields))


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"type": "deadline", "step": 0.0}, ["step", "int", "float"]),
        ({"type": "stop", "reason": "x" * 1001}, ["reason", "1000"]),
        ({"type": "input", "step": 0, "u": [0], "source": "zero"}, ["delivered"]),
        ({"type": "\x1b[2J" * 1000}, ["Invalid"]),
    ],
)
def test_the_first_malformed_message_is_logged_with_its_reason(fields, words, caplog):
    with foreign_actuator() as (station, send):
        send(type="hello", role="actuator")
        for _ in range(5):
            send(**fields)
        wait_for(lambda: station.receive(0.01) or station.dropped == 5)
    (line,) = caplog.messages
    assert all(word in line for word in ["from the actuator", *words])
    assert line.isprintable()
    assert len(line) < 300


def test_a_malformed_hello_is_logged(caplog):
    with foreign_actuator() as (station, send):
        send(type="hello", role="actuator", steps=1.0)
        wait_for(lambda: station.receive(0.01) or station.dropped)
    assert "steps" in caplog.text


def test_a_message_out_of_turn_does_not_hide_a_malformed_one(caplog):
    with foreign_actuator() as (station, send):
        send(type="hello", role="actuator")
        send(type="input", step=1, u=[0], source="zero", delivered=True)
        react(station, make_plant(paper()), *wait_for(lambda: station.receive(0.01)))
        send(type="input", step=0.0)
        wait_for(lambda: station.receive(0.01) or station.dropped == 2)
    first, second = caplog.messages
    assert "from the actuator" in first
    assert "float" in second


@pytest.mark.slow
def test_a_run_tells_why_it_waits_for_a_foreign_node(spawn):
    launcher = spawn("run", "--external", "plant", "--out", "here")
    wait_for(Path("here/connect.json").exists)
    with zmq.Context() as context, context.socket(zmq.DEALER) as peer:
        peer.linger = 0
        peer.connect(json.loads(Path("here/connect.json").read_text())["plant"])
        peer.send(msgpack.packb({"v": 1, "type": "hello", "role": "plant"}))
        peer.send(msgpack.packb({"v": 1, "type": "state", "step": 0.0, "x": [0, 0, 0]}))
        assert any("$.step" in line for line in launcher.stderr)


@pytest.mark.parametrize("zone", ["eth0", "enp3s0.100", "br-lan", "2"])
@pytest.mark.parametrize("bind", [True, False])
def test_an_ipv6_address_may_name_its_interface(zone, bind):
    endpoint = Endpoint.parse(f"tcp://[fe80::1%{zone}]:5701", bind=bind)
    assert (endpoint.host, endpoint.port) == (f"fe80::1%{zone}", 5701)
    assert not endpoint.named
    assert not endpoint.loopback


@pytest.mark.parametrize("text", ["[fe80::1%]:5701", "[fe80::1%a;b]:5701", "127.0.0.1%lo:5701"])
def test_a_misplaced_interface_is_refused(text):
    with pytest.raises(AddressError):
        Endpoint.parse(text, bind=False)


@pytest.mark.slow
def test_nodes_meet_on_a_link_local_address(spawn):
    """In a network namespace of the test's own, over TCP and UDP."""
    require(os.geteuid() == 0, "root, for a network namespace")
    script = f"{tool('ip')} link set lo up && ip address add fe80::1/64 dev lo nodad && echo && cat"
    holder = spawn("--net", "sh", "-c", script, program=[tool("unshare")], stdin=subprocess.PIPE)
    require(holder.stdout.readline(), "IPv6 in a network namespace")
    inside = [tool("nsenter"), "--net", "--target", str(holder.pid), *LOSSYLOOP]
    options = ["--insecure", "--realtime", "--transport", "udp", "--out", "here", "--no-report"]
    options += sets(plant__dt=0.05, run__steps=20)
    addresses = [f"tcp://[fe80::1%lo]:{port}" for port in range(5701, 5705)]
    nodes = [
        spawn("node", role, "--bind", bind, "--connect", connect, *options, program=inside)
        for role, bind, connect in zip(ROLES, addresses, addresses[1:] + addresses[:1], strict=True)
    ]
    for node in nodes:
        finish(node)
    assert load_run("here").summary["realtime"]["links"]["commands"]["sent"] > 0
