"""What a node needs when no supervisor starts it: addresses, keys and the rule for exposure."""

import logging
import time
from collections.abc import Sequence
from pathlib import Path

from lossyloop.launch.record.folders import writing_to
from lossyloop.protocol.errors import PeerLost
from lossyloop.protocol.keys import Keys, ensure_pair, public_path, read_key, secret_path
from lossyloop.protocol.link import Endpoint
from lossyloop.protocol.messages import ROLES
from lossyloop.protocol.ring import Layout, NodeId, far_side
from lossyloop.protocol.role import DOWN, UP, actuator_at, direction_of
from lossyloop.scenario.errors import ScenarioError

# The plant's. The others follow in the order of the ring, and then two for each further actuator:
# the plant's for it, and its own.
FIRST_PORT = 5701

log = logging.getLogger("lossyloop")


def actuators_named(layout: Layout, names: Sequence[str], flag: str = "--name") -> list[NodeId]:
    known = {node.name: node for node in layout.actuators if node.name}
    for name in names:
        if not known:
            raise ScenarioError(f"{flag} names {name!r}, but there is one actuator. Give no name.")
        if name not in known:
            raise ScenarioError(f"{flag} names {name!r}, but the actuators are {', '.join(known)}.")
    return [known[name] for name in names]


def node_of(layout: Layout, role: str, name: str | None) -> NodeId:
    if name and role != "actuator":
        raise ScenarioError(f"--name is for an actuator, not for the {role}. Leave it out.")
    nodes = actuators_named(layout, [name]) if name else layout.of_role(role)
    if len(nodes) > 1:
        names = ", ".join(node.name for node in nodes)
        raise ScenarioError(f"There are several actuators. Give --name, with one of {names}.")
    return nodes[0]


def endpoints(
    layout: Layout, node: NodeId, bind: Sequence[str], connect: Sequence[str], *, protected: bool
) -> dict[int, Endpoint]:
    """By side."""
    peers, found = layout.neighbours(node), {}
    for direction, flag, texts in ((UP, "--bind", bind), (DOWN, "--connect", connect)):
        own = {side: peer for side, peer in peers.items() if direction_of(side) == direction}
        stated = _by_peer(layout, list(own.values()), flag, texts)
        for side, peer in own.items():
            usual = _usual(node, side) if direction == UP else _usual(peer, far_side(node, side))
            found[side] = Endpoint.parse(stated.get(peer, usual), bind=direction == UP)
    for endpoint in found.values():
        if endpoint.bind and not endpoint.loopback and not protected:
            raise ScenarioError(
                f"--bind {endpoint.address} would let anyone who reaches it steer the plant. Give "
                "--keys DIR, made by `lossyloop keys DIR`, or --insecure on a network that you "
                "trust."
            )
    return found


def _by_peer(
    layout: Layout, peers: list[NodeId], flag: str, texts: Sequence[str]
) -> dict[NodeId, str]:
    """For several actuators each address is NAME=ADDRESS. Of two for one peer, the last counts."""
    if len(peers) == 1:
        return {peers[0]: texts[-1]} if texts else {}
    stated = {}
    for text in texts:
        name, is_named, address = text.partition("=")
        if not is_named:
            raise ScenarioError(
                f"{flag} {text} does not say which actuator it is for. Give {flag} for each, "
                f"such as {flag} {peers[0].name}={text}."
            )
        (peer,) = actuators_named(layout, [name.strip()], flag)
        stated[peer] = address
    return stated


def _usual(node: NodeId, side: int) -> str:
    """Where a node binds for an upstream peer, unless told otherwise."""
    actuator = node.number + actuator_at(side)
    port = FIRST_PORT + ROLES.index(node.role)
    if actuator:
        port = FIRST_PORT + len(ROLES) + 2 * (actuator - 1) + (node.role == "actuator")
    return f"tcp://127.0.0.1:{port}"


def suggest_datagrams(addresses: list[Endpoint]) -> None:
    """For a real-time node on TCP."""
    if not all(address.loopback for address in addresses):
        log.info(
            "TCP holds fresh packets behind a lost one. If this network loses any, give every "
            "node --transport udp."
        )


def make_keys(folder: Path, layout: Layout) -> None:
    """Keys that exist are kept."""
    with writing_to(folder):
        for node in layout.nodes:
            if not public_path(folder, node).exists():
                ensure_pair(public_path(folder, node), secret_path(folder, node))


def load_keys(
    layout: Layout, node: NodeId, folder: Path, own: Path | None, patience: float
) -> Keys:
    """With `own`, the node makes its private key there, and waits for its peers to do likewise."""
    peers = list(layout.neighbours(node).values())
    if own:
        with writing_to(own):
            ensure_pair(public_path(folder, node), secret_path(own, node))
        _await_public_keys(node, folder, peers, patience)
    public = {peer: read_key(public_path(folder, peer), "public") for peer in peers}
    return Keys(read_key(secret_path(own or folder, node), "secret"), public)


def _await_public_keys(node: NodeId, folder: Path, peers: list[NodeId], patience: float) -> None:
    deadline = time.perf_counter() + patience
    announced = False
    while True:
        missing = [str(peer) for peer in peers if not public_path(folder, peer).exists()]
        if not missing:
            return
        whose = " and the ".join(missing)
        if time.perf_counter() > deadline:
            raise PeerLost(
                f"The {node} gave up after {patience:g} s: {folder} lacks the {whose}'s key."
            )
        if not announced:
            log.info(f"The {node} waits up to {patience:g} s for the public key of the {whose}.")
            announced = True
        time.sleep(0.05)
