"""Peers that are named by host, and peers that restart before the first step."""

import os
import socket
import subprocess
import time
from pathlib import Path

import psutil
import pytest
import zmq
from support import (
    ROOT,
    finish,
    free_addresses,
    mentions,
    paper,
    recorded,
    require,
    sets,
    tool,
    wait_for,
)

from lossyloop.launch import load_run, run
from lossyloop.protocol.codec import decode, encode
from lossyloop.protocol.messages import ROLES, Hello


@pytest.fixture(scope="module")
def resolver(tmp_path_factory):
    """The environment of a process whose every look-up is answered from ./hosts."""
    library = tmp_path_factory.mktemp("resolver") / "resolver.so"
    source = ROOT / "tests" / "resolver.c"
    subprocess.run([tool("gcc"), "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
    return os.environ | {"LD_PRELOAD": str(library)}


def answer_with(*addresses, after=0):
    Path("draft").write_text("\n".join([str(after), *addresses]))
    Path("draft").replace("hosts")


@pytest.fixture
def node(spawn):
    ports = [address.rpartition(":")[2] for address in free_addresses(4)]

    def start(role, *more, bind="127.0.0.1", peer="127.0.0.1", **options):
        index = ROLES.index(role)
        addresses = ["--bind", f"{bind}:{ports[index]}"]
        addresses += ["--connect", f"{peer}:{ports[(index + 1) % 4]}"]
        return spawn("node", role, *addresses, "--out", "here", "--no-report", *more, **options)

    return start


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


def assert_undisturbed():
    run(paper(), out="reference", in_process=True)
    assert Path("here/steps.csv").read_bytes() == Path("reference/steps.csv").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("addresses", "bind"),
    [
        (["::1"], "[::1]"),
        (["127.0.0.1", "::1"], "[::1]"),
        (["::1", "127.0.0.2", "127.0.0.1"], "127.0.0.1"),
    ],
)
def test_a_name_leads_to_whichever_of_its_addresses_listens(node, resolver, addresses, bind):
    require(has_ipv6(), "IPv6 on loopback")
    answer_with(*addresses)
    options = {"bind": bind, "peer": "peer.test", "env": resolver}
    for each in [node(role, "--timeout", 15, **options) for role in ROLES]:
        finish(each)
    assert_undisturbed()


def test_a_name_without_an_address_is_reported(node, resolver):
    errors = finish(node("plant", "--timeout", 0.5, peer="peer.test", env=resolver), 1)
    assert mentions(errors, "look-up", "peer.test", "failed")


@pytest.mark.slow
def test_a_slow_resolver_stalls_no_link_and_a_moved_peer_is_found(node, resolver):
    """While the plant looks for its controller, the actuator must still be heard at each step."""
    settings = ["--realtime", *sets(plant__dt=0.1, run__steps=10**5, channel__delivery=1)]
    settings += sets(controller__mu=0)
    answer_with("127.0.0.1", after=2)
    plant = node("plant", *settings, peer="peer.test", env=resolver)
    others = {role: node(role, *settings) for role in ROLES[1:]}
    wait_for(lambda: recorded("here") > 3)
    answer_with("127.0.0.2", after=2)
    others["controller"].kill()
    killed_at = recorded("here")
    wait_for(lambda: recorded("here") > killed_at + 25)
    node("controller", *settings, bind="127.0.0.2")
    wait_for(lambda: Path("here/steps.csv").read_text().endswith("packet\n"))
    plant.terminate()
    finish(plant, 130)
    # One stalled look-up would miss 20. A busy machine may cost a few.
    assert load_run("here").summary["realtime"]["missed_inputs"] < 8


def await_connections(process, count):
    def connections():
        found = psutil.Process(process.pid).net_connections()
        return sum(each.status == "ESTABLISHED" for each in found)

    wait_for(lambda: connections() >= count)
    time.sleep(0.5)  # for the greetings


@pytest.mark.parametrize(
    ("victim", "latecomer"),
    [
        ("controller", "plant"),
        ("channel", "plant"),
        ("actuator", "controller"),
        ("plant", "controller"),
    ],
)
@pytest.mark.slow
def test_a_node_that_restarts_before_the_first_step_joins(node, victim, latecomer):
    nodes = {role: node(role) for role in ROLES if role != latecomer}
    middle = ROLES[ROLES.index(latecomer) - 2]
    await_connections(nodes[middle], 2)
    nodes[victim].kill()
    nodes[latecomer] = node(latecomer)
    await_connections(nodes[latecomer], 1)
    nodes[victim] = node(victim)
    for each in nodes.values():
        finish(each, timeout=30)
    assert_undisturbed()


@pytest.mark.slow
def test_a_peer_that_leaves_before_the_first_step_is_not_awaited_for_ever(node):
    """The test plays the channel, whose welcome shows that the actuator has met the plant."""
    plant = node("plant")
    wait_for(lambda: psutil.Process(plant.pid).net_connections())
    actuator = node("actuator", "--timeout", 4)
    address = actuator.args[actuator.args.index("--bind") + 1]
    with zmq.Context() as context, context.socket(zmq.DEALER) as channel:
        channel.linger, channel.rcvtimeo = 0, 20_000
        channel.connect(f"tcp://{address}")
        channel.send(encode(Hello(role="channel")))
        assert decode(channel.recv()).type == "welcome"
        plant.kill()
        assert mentions(finish(actuator, 1, timeout=20), "gave up", "4 s", "plant")
        stop = wait_for(lambda: next_stop(channel))
    assert stop.status == "failed"


def next_stop(socket):
    message = decode(socket.recv())
    return message if message.type == "stop" else None
