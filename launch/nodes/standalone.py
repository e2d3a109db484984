"""What a node needs when no supervisor starts it: addresses, keys and the rule for exposure."""

import logging
import time
from pathlib import Path

from lossyloop.launch.record.folders import writing_to
from lossyloop.protocol.errors import PeerLost
from lossyloop.protocol.keys import Keys, ensure_pair, public_path, read_key, secret_path
from lossyloop.protocol.link import Endpoint
from lossyloop.protocol.messages import ROLES
from lossyloop.protocol.role import DOWN, UP, neighbour
from lossyloop.scenario.errors import ScenarioError

FIRST_PORT = 5701  # the plant's; the others follow in the order of the ring

log = logging.getLogger("lossyloop")


def endpoints(
    role: str, bind: str | None, connect: str | None, *, protected: bool
) -> list[Endpoint]:
    def usual(owner: str) -> str:
        return f"tcp://127.0.0.1:{FIRST_PORT + ROLES.index(owner)}"

    up = Endpoint.parse(bind or usual(role), bind=True)
    if not up.loopback and not protected:
        raise ScenarioError(
            f"--bind {up.address} would let anyone who reaches it steer the plant. Give --keys "
            "DIR, made by `lossyloop keys DIR`, or --insecure on a network that you trust."
        )
    return [up, Endpoint.parse(connect or usual(neighbour(role, DOWN)), bind=False)]


def suggest_datagrams(addresses: list[Endpoint]) -> None:
    """For a real-time node on TCP."""
    if not all(address.loopback for address in addresses):
        log.info(
            "TCP holds fresh packets behind a lost one. If this network loses any, give every "
            "node --transport udp."
        )


def make_keys(folder: Path) -> None:
    """Keys that exist are kept."""
    with writing_to(folder):
        for role in ROLES:
            if not public_path(folder, role).exists():
                ensure_pair(public_path(folder, role), secret_path(folder, role))


def load_keys(role: str, folder: Path, own: Path | None, patience: float) -> Keys:
    """With `own`, the node makes its private key there, and waits for its peers to do likewise."""
    peers = [neighbour(role, UP), neighbour(role, DOWN)]
    if own:
        with writing_to(own):
            ensure_pair(public_path(folder, role), secret_path(own, role))
        _await_public_keys(role, folder, peers, patience)
    up, down = (read_key(public_path(folder, peer), "public") for peer in peers)
    return Keys(read_key(secret_path(own or folder, role), "secret"), (up, down))


def _await_public_keys(role: str, folder: Path, peers: list[str], patience: float) -> None:
    deadline = time.perf_counter() + patience
    announced = False
    while True:
        missing = [peer for peer in peers if not public_path(folder, peer).exists()]
        if not missing:
            return
        whose = " and the ".join(missing)
        if time.perf_counter() > deadline:
            raise PeerLost(
                f"The {role} gave up after {patience:g} s: {folder} lacks the {whose}'s key."
            )
        if not announced:
            log.info(f"The {role} waits up to {patience:g} s for the public key of the {whose}.")
            announced = True
        time.sleep(0.05)
