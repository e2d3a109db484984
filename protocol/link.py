"""One end of a ZeroMQ link between two nodes.

The end that binds is a ROUTER, so it knows who sent each frame and answers its peer alone. The
end that connects is a DEALER. No send ever blocks or drops in silence: it says when it fails.
"""

import ipaddress
import os
import re
from dataclasses import dataclass

import zmq

from lossyloop.protocol.codec import MAX_FRAME_BYTES, Malformed
from lossyloop.protocol.errors import AddressError
from lossyloop.protocol.names import HostFinder

ANY_LOOPBACK_PORT = "tcp://127.0.0.1:*"
QUIET_SECONDS = 0.25  # of silence, after which a node checks that its peers are still connected

_IPV6 = r"\[[0-9a-fA-F:.]+(?:%[\w.-]+)?\]"  # a link-local one names its interface after the %
_ADDRESS = re.compile(rf"(?:tcp://)?({_IPV6}|[\w.*-]+):(\d{{1,5}}|\*)", re.ASCII)
_NOBLOCK, _MORE = int(zmq.NOBLOCK), int(zmq.NOBLOCK | zmq.SNDMORE)
_send = zmq.backend.Socket.send  # without the wrapper, which doubles its cost


@dataclass(frozen=True)
class Endpoint:
    address: str
    bind: bool

    @classmethod
    def parse(cls, text: str, *, bind: bool) -> "Endpoint":
        match = _ADDRESS.fullmatch(text.strip())
        if not match or not _is_port(match[2]) or ("*" in text and not bind):
            raise AddressError(f"{text!r} is not an address. Write it as tcp://HOST:PORT.")
        host = "127.0.0.1" if match[1] == "localhost" else match[1]
        return cls(f"tcp://{host}:{match[2]}", bind)

    @property
    def host(self) -> str:
        return self.address.removeprefix("tcp://").rpartition(":")[0].strip("[]")

    @property
    def port(self) -> int:
        return int(self.address.rpartition(":")[2])

    @property
    def named(self) -> bool:
        """Whether the host is a name, and not an IP address."""
        try:
            ipaddress.ip_address(self.host)
        except ValueError:
            return True
        return False

    @property
    def loopback(self) -> bool:
        return not self.named and ipaddress.ip_address(self.host).is_loopback


class Link:
    def __init__(
        self,
        context: "zmq.Context[zmq.Socket[bytes]]",
        endpoint: Endpoint,
        peer_name: str,
        *,
        give_up_seconds: float | None = None,
        secret: bytes | None = None,
        peer_key: bytes | None = None,
    ) -> None:
        """A connection whose data has not got through for `give_up_seconds` is made anew."""
        self.peer_name, self.bound = peer_name, endpoint.bind
        self.peer: bytes | None = None  # the peer's routing id (empty on a DEALER) once greeted
        self._finder: HostFinder | None = None
        self._dialled: str | None = None  # the address that a named peer was last found at
        self.socket = socket = context.socket(zmq.ROUTER if self.bound else zmq.DEALER)
        socket.linger = 300
        socket.ipv6 = "[" in endpoint.address
        # libzmq hangs up on a larger frame without a word, so smaller excesses are ours to count.
        socket.maxmsgsize = 8 * MAX_FRAME_BYTES
        socket.rcvhwm = 100
        socket.rcvtimeo = int(1000 * QUIET_SECONDS)
        # The kernel answers keepalives for a busy or stopped process, unlike ZeroMQ's heartbeats.
        socket.tcp_keepalive = 1
        socket.tcp_keepalive_idle = 5
        socket.tcp_keepalive_intvl = 1
        if give_up_seconds:
            # After a cut, a new connection is quicker than TCP's back-off and has no backlog.
            socket.tcp_maxrt = int(1000 * give_up_seconds)
            socket.connect_timeout = 1000  # milliseconds
        if secret and peer_key:
            socket.curve_secretkey = secret
            socket.curve_publickey = zmq.curve_public(secret)
            if self.bound:
                socket.curve_server = True
                socket.zap_domain = peer_name.encode()
            else:
                socket.curve_serverkey = peer_key
        try:
            if self.bound:
                socket.router_mandatory = socket.router_handover = 1
                socket.bind(endpoint.address)
            else:
                socket.immediate = 1
                socket.reconnect_ivl = 10
                socket.routing_id = os.urandom(8).hex().encode()  # outlasts a reconnection
                if endpoint.named:
                    self._finder = HostFinder(endpoint.host, endpoint.port)
                    self._finder.refresh()
                else:
                    socket.connect(endpoint.address)
        except zmq.ZMQError as error:
            socket.close(0)
            raise AddressError(_explain(endpoint, error.errno)) from None
        self.address = (
            socket.getsockopt_string(zmq.LAST_ENDPOINT) if self.bound else endpoint.address
        )

    def __str__(self) -> str:
        if self.bound:
            return f"the {self.peer_name} to connect to {self.address}"
        return f"the {self.peer_name} at {self.address}"

    @property
    def numeric_address(self) -> str:
        """Once there has been a connection."""
        return self._dialled or self.address

    @property
    def trouble(self) -> str:
        """Why the peer's name has given no address, if it has not."""
        return self._finder.trouble if self._finder else ""

    def send(self, frame: bytes, to: bytes | None) -> bool:
        try:
            if self.bound:
                if to is None:
                    return False
                _send(self.socket, to, _MORE)
            _send(self.socket, frame, _NOBLOCK)
        except zmq.ZMQError as error:
            if error.errno not in (zmq.EAGAIN, zmq.EHOSTUNREACH):
                raise
            if self._finder:
                self._redial(self._finder)
            return False
        return True

    def receive(self) -> tuple[bytes, bytes]:
        """The sender and the frame of the next message. Raises zmq.Again after a silence."""
        sender = self.socket.recv() if self.bound else b""
        frame = self.socket.recv(copy=False)
        if not frame.more:
            return sender, frame.bytes
        while self.socket.recv(copy=False).more:
            pass
        raise Malformed("it has several frames, but must have one, with no empty delimiter")

    def _redial(self, finder: HostFinder) -> None:
        """A peer that cannot be reached may have moved, as a restarted container does."""
        found = finder.address
        if found and found != self._dialled:
            if self._dialled:
                self.socket.disconnect(self._dialled)
            self.socket.ipv6 = "[" in found
            self.socket.connect(found)
            self._dialled = found
        finder.refresh()


def _is_port(text: str) -> bool:
    return text == "*" or int(text) <= 65535


def _explain(endpoint: Endpoint, errno: int | None) -> str:
    if errno == zmq.EADDRINUSE:
        return f"{endpoint.address} is already in use. Stop what holds that port, or bind another."
    if endpoint.bind:
        return (
            f"Cannot bind {endpoint.address}: {zmq.strerror(errno or 0)}. "
            "Give an IP address of this host, or 0.0.0.0 for all of them."
        )
    return f"Cannot connect to {endpoint.address}: {zmq.strerror(errno or 0)}."
