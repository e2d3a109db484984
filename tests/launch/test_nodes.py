"""Nodes started one by one: the handshake, keys, and hostile frames."""

import os
import random
import socket
import stat
from pathlib import Path

import msgpack
import psutil
import pytest
import zmq
from support import cli, finish, free_addresses, mentions, paper, sets, slow, wait_for

from lossyloop.launch import load_run, run
from lossyloop.launch.nodes.node import NodeSettings
from lossyloop.launch.nodes.scenario_node import ScenarioNode
from lossyloop.launch.nodes.serve import pass_on
from lossyloop.launch.roles import make_role
from lossyloop.protocol.codec import encode
from lossyloop.protocol.keys import read_key
from lossyloop.protocol.link import Endpoint
from lossyloop.protocol.messages import ROLES, Command, Hello, Stop
from lossyloop.protocol.ring import NodeId
from lossyloop.protocol.role import DOWN, UP

STEPS = 40


@pytest.fixture
def ring(spawn):
    """Starts a role, and waits until it listens."""

    def start(role, *more, steps=STEPS):
        index = ROLES.index(role)
        bind, connect = addresses[index], addresses[(index + 1) % 4]
        environment = os.environ | {"LOSSYLOOP_CONNECT": connect}
        options = ("--bind", bind, "--out", "here", "--no-report", *sets(run__steps=steps))
        node = spawn("node", role, *options, *more, env=environment)
        wait_for(lambda: node.poll() is not None or listening(node))
        return node

    def listening(node):
        try:
            return any(c.status == "LISTEN" for c in psutil.Process(node.pid).net_connections())
        except psutil.Error:
            return False

    addresses = free_addresses(4)
    start.addresses = dict(zip(ROLES, addresses, strict=True))
    return start


@pytest.fixture
def dealer():
    context = zmq.Context()
    opened = []

    def connect(address, **options):
        opened.append(client := context.socket(zmq.DEALER))
        for name, value in ({"linger": 0, "sndhwm": 0, "rcvtimeo": 20_000} | options).items():
            setattr(client, name, value)
        client.connect(address)
        return client

    yield connect
    context.destroy(0)


def assert_undisturbed(steps=STEPS):
    run(paper(run__steps=steps), out="reference", in_process=True)
    assert Path("here/steps.csv").read_bytes() == Path("reference/steps.csv").read_bytes()


# Each role comes first once and last once, and each pair of neighbours starts either way round.
@pytest.mark.slow
@pytest.mark.parametrize(
    "order",
    [
        ("plant", "controller", "channel", "actuator"),
        ("actuator", "channel", "controller", "plant"),
        ("controller", "actuator", "plant", "channel"),
        ("channel", "plant", "actuator", "controller"),
    ],
    ids="-".join,
)
def test_nodes_start_in_any_order(ring, order):
    for node in [ring(role) for role in order]:
        finish(node)
    assert_undisturbed()


def test_a_taken_port():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        address = f"tcp://127.0.0.1:{holder.getsockname()[1]}"
        errors = cli("node", "actuator", "--bind", address, "--connect", address, status=2).stderr
    assert f"{address} is already in use" in errors


@pytest.mark.slow
def test_a_lonely_node_says_whom_it_waits_for_and_gives_up(ring):
    errors = finish(ring("plant", "--timeout", 1.5), 1)
    assert mentions(errors, "waits", "1.5 s", "actuator")
    assert f"the controller at {ring.addresses['controller']}" in errors
    assert mentions(errors, "gave up", "1.5 s")
    assert not Path("here").exists()


@pytest.mark.parametrize(
    ("difference", "says"),
    [(sets(channel__delivery=0.9), "scenario"), slow(["--run-id", "other"], "run 'other'")],
)
def test_a_node_of_another_scenario_or_run_is_refused(ring, difference, says):
    ring("actuator")
    assert f"The actuator refused this node: {says}" in finish(ring("channel", *difference), 2)


def test_another_protocol_version_is_refused(ring, dealer):
    ring("actuator")
    client = dealer(ring.addresses["actuator"])
    client.send(msgpack.packb({"v": 2, "type": "hello", "role": "channel"}))
    answer = msgpack.unpackb(client.recv())
    assert answer["type"] == "refuse"
    assert mentions(answer["reason"], "version 2", "version 1")


@pytest.mark.slow
def test_a_node_whose_peer_dies_ends_the_run(ring):
    nodes = {role: ring(role, steps=10**7) for role in ROLES}
    wait_for(
        lambda: Path("here/steps.csv").exists() and Path("here/steps.csv").stat().st_size > 5000
    )
    nodes.pop("channel").kill()
    for node in nodes.values():
        assert "connection to the channel" in finish(node, 1, timeout=10)
    assert load_run("here").summary["steps"] > 10


def test_a_bind_beyond_loopback_needs_keys_or_consent():
    (peer,) = free_addresses(1)
    errors = cli(
        "node", "actuator", "--bind", "tcp://0.0.0.0:5704", "--connect", peer, status=2
    ).stderr
    assert "--keys" in errors
    assert "--insecure" in errors


def test_private_keys_are_private_and_never_replaced(ring):
    cli("keys", "keys")
    before = {path.name: path.read_text() for path in Path("keys").iterdir()}
    cli("keys", "keys")
    assert {path.name: path.read_text() for path in Path("keys").iterdir()} == before
    assert [stat.S_IMODE(path.stat().st_mode) for path in Path("keys").glob("*_secret")] == [
        0o600
    ] * 4
    assert not any("secret" in before[f"{role}.key"] for role in ROLES)
    Path("keys/plant.key_secret").chmod(0o644)
    assert "chmod 600" in finish(ring("plant", "--keys", "keys"), 2)


@pytest.mark.slow
def test_only_the_listed_peer_reaches_the_actuator(ring, dealer):
    cli("keys", "keys")
    nodes = [ring(role, "--keys", "keys") for role in ("plant", "actuator")]

    def client(secret):
        if secret is None:
            return dealer(ring.addresses["actuator"])
        return dealer(
            ring.addresses["actuator"],
            curve_serverkey=read_key(Path("keys/actuator.key"), "public"),
            curve_secretkey=secret,
            curve_publickey=zmq.curve_public(secret),
        )

    def secret_of(role):
        return read_key(Path(f"keys/{role}.key_secret"), "secret")

    intruders = [
        client(secret) for secret in (None, zmq.curve_keypair()[1], secret_of("controller"))
    ]
    for intruder in intruders:
        intruder.send(encode(Hello(role="channel")))
        intruder.send(encode(Command(step=0, u=[15.0])))
    assert not any(intruder.poll(200) for intruder in intruders)
    for node in nodes + [ring(role, "--keys", "keys") for role in ("controller", "channel")]:
        finish(node)
    assert_undisturbed()
    # The same greeting with the listed key is answered, so the silence above means something.
    for role in ("plant", "actuator"):
        ring(role, "--keys", "keys", "--overwrite")
    listed = client(secret_of("channel"))
    listed.send(encode(Hello(role="channel")))
    assert msgpack.unpackb(listed.recv())["type"] == "welcome"


def spoilt(message, rng):
    """Frames that are anything but `message`, which has just been sent."""
    fields = msgpack.unpackb(frame := encode(message))
    following = fields | {"step": fields["step"] + 1}
    choices = [
        lambda: [rng.randbytes(rng.randrange(60))],
        lambda: [frame],
        lambda: [frame[: rng.randrange(len(frame))]],
        lambda: [msgpack.packb(following), b"more"],
        lambda: [msgpack.packb(fields | {"step": rng.randrange(fields["step"] + 1)})],
        lambda: [msgpack.packb(fields | {"step": rng.choice([-1, 2**63, 10**9, 1.0, "1", None])})],
        lambda: [msgpack.packb(following | {"v": rng.choice([0, 2, "1", None])})],
        lambda: [msgpack.packb(following | {"type": rng.choice(["state", "nonsense", 3])})],
        lambda: [msgpack.packb(rng.choice([[1], 7, {1: 2}, msgpack.ExtType(1, b"x")]))],
        lambda: [b"\xdd\xff\xff\xff\xff" + b"\x91" * 2000],
    ]
    for u in ([float("nan")], [float("inf")], [], [1.0, 1.0], ["1"]):
        spoil = {
            "type": rng.choice(["command", "input"]),
            "u": u,
            "source": "packet",
            "delivered": True,
        }
        choices.append(lambda spoil=spoil: [msgpack.packb(following | spoil)])
    if rng.random() < 0.003:
        return [msgpack.packb(following | {"padding": bytes(2**20)})]
    return rng.choice(choices)()


@pytest.mark.slow
@pytest.mark.parametrize("role", ["channel", "actuator"])
def test_bad_frames_change_nothing(ring, dealer, role):
    """The test plays one role. It slips frames to both its peers, and as a stranger to all."""
    scenario, rng, index = paper(run__steps=200), random.Random(0), ROLES.index(role)
    nodes = [ring(other, steps=200) for other in ROLES if other != role]
    strangers = [dealer(address) for other, address in ring.addresses.items() if other != role]
    logic, slipped = make_role(NodeId(role), scenario), 0
    with ScenarioNode(scenario, NodeSettings(NodeId(role), False, 30)) as node:
        station = node.station
        station.open(UP, Endpoint(ring.addresses[role], bind=True))
        station.open(DOWN, Endpoint(ring.addresses[ROLES[(index + 1) % 4]], bind=False))
        station.join(30)
        while not isinstance((received := station.receive(30))[1], Stop):
            for side, message, _ in logic.handle(*received):
                station.send(side, message)
                link = station.links[side]
                for _ in range(26 * (message.step < 195)):
                    link.socket.send_multipart([link.peer] * link.bound + spoilt(message, rng))
                    slipped += 1
                for stranger in strangers:
                    stranger.send_multipart(spoilt(message, rng))
                    stranger.send(
                        encode(rng.choice([Stop(), Command(step=message.step + 1, u=[15.0])]))
                    )
        pass_on(station, logic, received[1])
    for other in nodes:
        finish(other)
    assert_undisturbed(200)
    summary = load_run("here").summary
    assert sum(summary["dropped_messages"].values()) + summary["late_packets"] >= slipped >= 10_000
