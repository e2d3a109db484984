"""One end of a link's datagrams, which run beside its ZeroMQ connection.

See docs/reference/wire.md.

Each end makes a token, and with keys also the key that it seals with, and tells its peer in the
handshake. Both last as long as its process, and so does its count of datagrams. So no nonce is
used twice, and no datagram is of any use to another pair of processes.
"""

import errno
import ipaddress
import math
import secrets
import socket
import struct
import time
from contextlib import suppress
from typing import Any

from lossyloop.protocol.arrivals import Arrivals, Transits
from lossyloop.protocol.codec import Rejected, decode
from lossyloop.protocol.errors import AddressError
from lossyloop.protocol.link import QUIET_SECONDS, Endpoint
from lossyloop.protocol.messages import (
    KEY_BYTES,
    Ack,
    Command,
    Empty,
    LinkName,
    Measurement,
    Message,
    State,
    Stop,
    Tick,
    Traffic,
)
from lossyloop.protocol.role import DOWN, UP

_HEADER = struct.Struct(">QQ")  # the session, and the datagram's number
_CLOCKS = struct.Struct(">qq")  # the sender's clock, and the least transit that it has seen
_TAG_BYTES = 16

MAX_DATAGRAM_BYTES = 1232  # which IPv6 carries unfragmented on any path
MAX_BODY_BYTES = MAX_DATAGRAM_BYTES - _HEADER.size - _CLOCKS.size - _TAG_BYTES

DATAGRAM_TYPES = frozenset({State, Measurement, Tick, Command, Empty, Ack})
_ACCEPTED_TYPES = DATAGRAM_TYPES | {Stop}  # as a last resort, when ZeroMQ's is held up
DATAGRAM_DIRECTIONS = {"plant": DOWN, "controller": UP, "channel": DOWN, "actuator": UP}

# The plant gets only probes, so it never has anything to record.
_RECEIVED_BY: dict[str, LinkName] = {
    "plant": "measurements",
    "controller": "measurements",
    "channel": "acks",
    "actuator": "commands",
}
_EAGER_PROBE_SECONDS = 0.05
_MISSED_PROBES = 8  # after which the peer has gone, or the network is cut
_MOST_READS = 64  # at a time, so that a flood leaves room for the other link


def probe_interval(dt: float) -> float:
    """In a run, a node sends a probe when it has sent nothing else for so many seconds."""
    return max(QUIET_SECONDS, 2 * dt)


class Cipher:
    """libsodium's ChaCha20-Poly1305, with the datagram's number as the nonce."""

    def __init__(self, key: bytes) -> None:
        from nacl import bindings, exceptions  # only a node with keys pays for the import

        self.key = key
        self._encrypt = bindings.crypto_aead_chacha20poly1305_ietf_encrypt
        self._decrypt = bindings.crypto_aead_chacha20poly1305_ietf_decrypt
        self._failure = exceptions.CryptoError

    def seal(self, header: bytes, body: bytes) -> bytes:
        return self._encrypt(body, header, _nonce(header), self.key)

    def unseal(self, header: bytes, sealed: bytes) -> bytes:
        try:
            return self._decrypt(sealed, header, _nonce(header), self.key)
        except self._failure:
            raise Rejected("the datagram is not sealed with the peer's key") from None


def _nonce(header: bytes) -> bytes:
    return bytes(4) + header[8:]


class DatagramLink:
    def __init__(self, role: str, dt: float, *, sealed: bool) -> None:
        self.token = secrets.randbits(53)
        self.socket: socket.socket | None = None
        self.heard_at = -math.inf
        self.peer_sent_at = -math.inf  # by this node's clock, of the newest datagram
        self._name, self._interval = _RECEIVED_BY[role], probe_interval(dt)
        self._ours = Cipher(secrets.token_bytes(KEY_BYTES)) if sealed else None
        self._theirs: Cipher | None = None
        self._session: int | None = None
        self._bound = self._under_way = False
        self._destination: Any = None
        self._sent, self._sent_at = 0, -math.inf
        self._arrivals, self._transits = Arrivals(self._name), Transits()

    @property
    def key(self) -> bytes | None:
        return self._ours.key if self._ours else None

    @property
    def heard(self) -> bool:
        """Whether any datagram has come from the present peer."""
        return self._arrivals.highest >= 0

    @property
    def silent(self) -> bool:
        return time.perf_counter() > self.heard_at + _MISSED_PROBES * self._interval

    def bind(self, address: str) -> None:
        """Binds the UDP port that has the same number as that TCP address."""
        family, where = _socket_address(address)
        try:
            self._open(family, where)
        except OSError as error:
            mend = (
                " Stop what holds it, or bind another." if error.errno == errno.EADDRINUSE else ""
            )
            raise AddressError(
                f"Cannot bind the UDP port of {address}: {error.strerror}.{mend}"
            ) from None
        self._bound = True

    def dial(self, address: str) -> None:
        family, where = _socket_address(address)
        if where != self._destination:
            local = ""
            if ipaddress.ip_address(where[0]).is_loopback:
                local = "127.0.0.1" if family == socket.AF_INET else "::1"
            self._open(family, (local, 0))
            self._destination = where

    def close(self) -> None:
        if self.socket:
            self.socket.close()

    def meet(self, token: int, key: bytes | None) -> Traffic | None:
        """Take a peer's offer. Gives the rest of the record of the peer that it replaces."""
        if token ^ self.token == self._session:
            return None
        rest = self.finish_record()
        self._session = token ^ self.token
        self._theirs = Cipher(key) if self._ours and key else None
        self._arrivals, self._transits = Arrivals(self._name), Transits()
        self._sent_at = -math.inf
        if self._bound:
            self._destination = None  # until the peer's first datagram tells it
        return rest

    def due_record(self, now: float) -> Traffic | None:
        return self._arrivals.due(now)

    def finish_record(self) -> Traffic | None:
        return self._arrivals.finish(time.perf_counter() - self.heard_at) if self.heard else None

    def pack(self, frame: bytes) -> bytes:
        header = _HEADER.pack(self._session, self._sent)
        self._sent += 1
        body = _CLOCKS.pack(time.perf_counter_ns() // 1000, self._transits.least) + frame
        return header + (self._ours.seal(header, body) if self._ours else body)

    def send(self, frame: bytes) -> bool:
        """Whether there is a peer to send to. A datagram that the system refuses is lost."""
        if self.socket is None or self._session is None or self._destination is None:
            return False
        self._sent_at = time.perf_counter()
        self._under_way |= bool(frame)
        with suppress(OSError):
            self.socket.sendto(self.pack(frame), self._destination)
        return True

    def probe_if_idle(self, now: float) -> None:
        """A probe tells the peer this end's address and clock, and keeps a NAT open."""
        interval = self._interval if self._under_way else _EAGER_PROBE_SECONDS
        if now >= self._sent_at + interval:
            self.send(b"")

    def receive(self) -> tuple[list[Message], list[Rejected]]:
        """The waiting messages, with any part of the record that is due, and the rejections."""
        assert self.socket is not None
        messages: list[Message] = []
        rejections: list[Rejected] = []
        for _ in range(_MOST_READS):
            try:
                datagram, sender = self.socket.recvfrom(65535)
            except OSError:  # none is left, or Windows tells that the peer's port is closed
                break
            try:
                messages += self._accept(datagram, sender)
            except Rejected as rejection:
                rejections.append(rejection)
        return messages, rejections

    def _accept(self, datagram: bytes, sender: Any) -> list[Message]:
        number, body = self._unpack(datagram)
        sent, their_least = _CLOCKS.unpack_from(body)
        frame = body[_CLOCKS.size :]
        messages = [decode(frame)] if frame else []
        if messages and type(messages[0]) not in _ACCEPTED_TYPES:
            raise Rejected("that type travels over ZeroMQ")

        now = time.perf_counter_ns() // 1000
        self.heard_at = now / 1e6
        self._under_way |= bool(messages)
        delay = self._transits.note(sent, now, their_least)
        if number > self._arrivals.highest:
            self.peer_sent_at = (now - (delay or 0)) / 1e6
            if self._bound:
                self._destination = sender
        if messages and delay is not None:
            self._arrivals.start_record(number)
        traffic = self._arrivals.add(number, delay or 0)
        return [*messages, traffic] if traffic else messages

    def _unpack(self, datagram: bytes) -> tuple[int, bytes]:
        header, body = datagram[: _HEADER.size], datagram[_HEADER.size :]
        if len(body) < _CLOCKS.size + (_TAG_BYTES if self._ours else 0):
            raise Rejected("the datagram is too short")
        session, number = _HEADER.unpack(header)
        if session != self._session or number >= 2**53 or not self._arrivals.is_new(number):
            raise Rejected("the datagram is of another session, repeated or too old")
        if self._ours is None:
            return number, body
        if self._theirs is None:
            raise Rejected("the peer has told no key")
        return number, self._theirs.unseal(header, body)

    def _open(self, family: socket.AddressFamily, local: Any) -> None:
        self.close()
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        self.socket.setblocking(False)
        if family == socket.AF_INET6:
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)  # as ZeroMQ's
        self.socket.bind(local)


def _socket_address(address: str) -> tuple[socket.AddressFamily, Any]:
    """The socket address of tcp://IP:PORT. No name is looked up."""
    endpoint = Endpoint(address, bind=False)
    family, *_, where = socket.getaddrinfo(
        endpoint.host, endpoint.port, type=socket.SOCK_DGRAM, flags=socket.AI_NUMERICHOST
    )[0]
    return family, where
