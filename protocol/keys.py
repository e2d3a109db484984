"""CURVE keys on disk: NODE.key is public, NODE.key_secret is private."""

import os
import re
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import zmq

from lossyloop.protocol.errors import BadKey
from lossyloop.protocol.ring import NodeId

_KEY = re.compile(rb'(public|secret)-key\s*=\s*"([0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40})"')
_MAKE_KEYS = "Make keys with `lossyloop keys DIR`, and for several actuators add the scenario."


@dataclass(frozen=True)
class Keys:
    secret: bytes
    peers: Mapping[NodeId, bytes]  # the public keys of its neighbours


def public_path(folder: Path, node: NodeId) -> Path:
    return folder / f"{node.key}.key"


def secret_path(folder: Path, node: NodeId) -> Path:
    return folder / f"{node.key}.key_secret"


def ensure_pair(public: Path, secret: Path) -> None:
    """Make a private key unless there is one, and publish its public half."""
    if not secret.exists():
        public_key, secret_key = zmq.curve_keypair()
        _write(secret, 0o600, [("public", public_key), ("secret", secret_key)])
    key = zmq.curve_public(read_key(secret, "secret"))
    if not public.exists() or read_key(public, "public") != key:
        try:
            _write(public, 0o644, [("public", key)])
        except PermissionError:
            raise _forbidden(public, "written") from None


def read_key(path: Path, half: str) -> bytes:
    try:
        with path.open("rb") as file:
            found: dict[bytes, bytes] = dict(_KEY.findall(file.read(10_000)))
        mode = path.stat().st_mode
    except PermissionError:
        raise _forbidden(path, "read") from None
    except OSError as error:
        raise BadKey(f"{path}: {error.strerror}. {_MAKE_KEYS}") from None
    if half.encode() not in found:
        raise BadKey(f"{path} holds no {half} key. {_MAKE_KEYS}")
    if half == "secret" and os.name == "posix" and mode & 0o077:
        raise BadKey(f"{path} is open to other users. Run `chmod 600` on it.")
    return found[half.encode()]


def _forbidden(path: Path, verb: str) -> BadKey:
    if sys.platform != "win32":
        with suppress(OSError):
            owner, user = path.stat().st_uid, os.geteuid()
            if owner != user:
                return BadKey(
                    f"{path} cannot be {verb}: it belongs to user {owner}, and this node runs as "
                    f"user {user}. Run the node as the owner, or change the owner. With Compose, "
                    "after a change of LOSSYLOOP_USER, run `docker compose down --volumes`: the "
                    "next start makes new keys."
                )
    return BadKey(f"{path} cannot be {verb}. Give this user access to it and to its folder.")


def _write(path: Path, mode: int, keys: Iterable[tuple[str, bytes]]) -> None:
    """In the format of zmq.auth, whose own writer leaves a private key world-readable at first."""
    lines = "".join(f'    {half}-key = "{key.decode()}"\n' for half, key in keys)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(path.name + ".new")
    draft.unlink(missing_ok=True)
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
        file.write(f"metadata\ncurve\n{lines}")
    draft.replace(path)  # a peer may be watching for it
