"""A node's links: the handshake, and the decoding of frames from its peers.

The end that connects says hello until it is welcomed. A node welcomes its upstream peer only once
it is linked downstream, so the plant's welcome means that the whole ring is up. A node that gets
data from someone it does not know, as after its own restart, asks for an introduction.
Until the first step, any peer may leave and be replaced.

With the transport "udp", a node's links in one direction have datagrams beside them. Such a link is
up once one has come from downstream, so a firewall that blocks them is found before the first step.
"""

import logging
import math
import select
import time
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any, Self

import zmq
from msgspec.structs import asdict, replace
from zmq.backend import zmq_poll

from lossyloop.protocol.admission import Authenticator
from lossyloop.protocol.codec import OtherVersion, Rejected, Repeated, decode, encode
from lossyloop.protocol.datagrams import DATAGRAM_DIRECTIONS, DATAGRAM_TYPES, DatagramLink
from lossyloop.protocol.errors import AddressError, PeerLost, Refused
from lossyloop.protocol.handshake import Peer, mismatch
from lossyloop.protocol.keys import Keys
from lossyloop.protocol.link import QUIET_SECONDS, Endpoint, Link
from lossyloop.protocol.messages import Hello, Message, Refuse, Stop, Welcome
from lossyloop.protocol.ring import NodeId
from lossyloop.protocol.role import DOWN, UP, direction_of

RECORD_SECONDS = 30.0  # for which a lossy network may hold up what travels beside datagrams

_STALE_SECONDS = 1.0  # after which a real-time step's message is not worth sending again
_LONGEST_REASON = 200  # characters; it may quote the peer

log = logging.getLogger("lossyloop")


class Station:
    def __init__(self, node: NodeId, peers: Mapping[int, Peer], keys: Keys | None = None) -> None:
        """`peers` are by side."""
        self.node, self.peers, self.dropped = node, dict(peers), 0
        self.realtime = any(peer.greeting.realtime for peer in peers.values())
        self.links: dict[int, Link] = {}
        self.datagrams: dict[int, DatagramLink] = {}
        self._keys = keys
        self._hellos: dict[int, bytes] = {}
        self._welcomes: dict[int, bytes] = {}
        self._next_calls: dict[int, float] = {}  # on a peer whose datagrams have stopped
        self._inbox: deque[tuple[int, Message]] = deque()
        self._under_way = False
        self._said: set[str] = set()
        self._explained: set[tuple[str, type[Rejected]]] = set()
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._sides: dict[object, int] = {}  # of each ZeroMQ socket, and each UDP descriptor
        self._watched: list[tuple[Any, int]] = []
        self._descriptors: list[int] = []
        self._authenticator = Authenticator(self._context) if keys else None

    def open(self, side: int, endpoint: Endpoint) -> str:
        """Open a link, and give its address."""
        peer, hello = self.peers[side], self.peers[side].greeting
        if self._keys and self._authenticator:
            self._authenticator.admit(str(peer.node), self._keys.peers[peer.node])
        if hello.transport == "udp" and direction_of(side) == DATAGRAM_DIRECTIONS[hello.role]:
            datagrams = DatagramLink(hello.role, hello.dt or 0, sealed=bool(self._keys))
            self.datagrams[side], self._next_calls[side] = datagrams, 0.0
            link = self._link_with_datagrams(endpoint, peer.node, datagrams)
            hello = replace(hello, token=datagrams.token, key=datagrams.key)
            self.peers[side] = peer._replace(greeting=hello)
        else:
            link = self._link(endpoint, peer.node, _STALE_SECONDS if hello.realtime else None)
        self.links[side] = link
        self._hellos[side] = encode(hello)
        self._welcomes[side] = encode(Welcome(**asdict(hello)))
        self._watch()
        return link.address

    def _link(self, endpoint: Endpoint, peer: NodeId, give_up_seconds: float | None) -> Link:
        keys = self._keys
        return Link(
            self._context,
            endpoint,
            str(peer),
            give_up_seconds=give_up_seconds,
            secret=keys.secret if keys else None,
            peer_key=keys.peers[peer] if keys else None,
        )

    def _link_with_datagrams(
        self, endpoint: Endpoint, peer: NodeId, datagrams: DatagramLink, tries: int = 5
    ) -> Link:
        link = self._link(endpoint, peer, RECORD_SECONDS)
        try:
            if link.bound:
                datagrams.bind(link.address)
        except AddressError:
            link.socket.close(0)
            # The system picks a free TCP port, whose number may be taken for UDP.
            if tries == 1 or not endpoint.address.endswith("*"):
                raise
            return self._link_with_datagrams(endpoint, peer, datagrams, tries - 1)
        return link

    def _watch(self) -> None:
        udp = {each.socket.fileno(): side for side, each in self.datagrams.items() if each.socket}
        tcp = {link.socket: side for side, link in self.links.items()}
        # Downstream is read first: a deadline or an ACK must not wait behind what it settles.
        in_order: list[tuple[dict[Any, int], int]] = [
            (udp, DOWN),
            (tcp, DOWN),
            (tcp, UP),
            (udp, UP),
        ]
        sockets = {
            socket: side
            for sides, direction in in_order
            for socket, side in sides.items()
            if direction_of(side) == direction
        }
        self._sides = sockets
        self._watched = [(socket, int(zmq.POLLIN)) for socket in sockets]
        self._descriptors = [each if isinstance(each, int) else each.fileno() for each in sockets]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for link in self.links.values():
            link.socket.close()
        for datagrams in self.datagrams.values():
            datagrams.close()
        self._context.term()

    def sides(self, direction: int) -> list[int]:
        return [side for side in self.peers if direction_of(side) == direction]

    def join(self, patience: float) -> None:
        """Wait until all peers have been introduced."""
        start = time.perf_counter()
        next_hello = next_check = start
        while not self._linked():
            now = time.perf_counter()
            if now > start + patience:
                raise self._gave_up(patience, self._missing())
            if now > start + 1:
                self._say_waiting(patience, self._missing())
            if now >= next_hello:
                ungreeted = [side for side, link in self.links.items() if link.peer is None]
                sent = [self.links[side].send(self._hellos[side], None) for side in ungreeted]
                if any(sent):
                    next_hello = now + QUIET_SECONDS
            if now >= next_check:
                # Not upstream, where the check would pass for the welcome that is withheld.
                self._forget_departed(self.sides(DOWN))
                next_check = now + QUIET_SECONDS
            self._poll(0.005)
            if self._missing():
                self._handle_early_messages()
        if self.node.role == "plant":
            self._under_way = True

    def await_first_message(self, patience: float) -> None:
        """Meanwhile a peer may restart: each check for it introduces this node anew."""
        last_whole = time.perf_counter()
        while (received := self.receive(QUIET_SECONDS)) is None:
            lost = self.unreachable()
            if not lost:
                last_whole = time.perf_counter()
            elif time.perf_counter() > last_whole + patience:
                raise self._gave_up(patience, lost)
            else:
                self._say_waiting(patience, lost)
        self._inbox.appendleft(received)
        self._under_way = True

    def send(self, side: int, message: Message) -> bool:
        if side in self.datagrams and type(message) in DATAGRAM_TYPES:
            return self.datagrams[side].send(encode(message))
        link = self.links[side]
        return link.send(encode(message), link.peer)

    def receive(self, timeout: float) -> tuple[int, Message] | None:
        """The next message from a peer, with its side, or None after `timeout` seconds."""
        if not self._inbox:
            deadline = time.perf_counter() + timeout
            self._poll(timeout)
            while not self._inbox:
                timeout = deadline - time.perf_counter()
                if timeout <= 0:
                    return None
                self._poll(timeout)
        return self._inbox.popleft()

    def expect(self, side: int) -> tuple[int, Message] | None:
        """Like `receive`, but deaf to the other sides until this one has been silent for a while.

        In lock step a role knows whose turn it is, and this spares it a poll and a waking.
        """
        try:
            while not self._inbox:
                self._read(side)
        except zmq.Again:
            return self.receive(0)
        return self._inbox.popleft()

    def drop(self, side: int, rejection: Rejected, *, from_peer: bool = True) -> None:
        """Count a message. The first of its kind is logged, since its sender may wait for ever."""
        self.dropped += 1
        link = self.links[side]
        sender = f"the {link.peer_name}" if from_peer else f"a new node on {link.address}"
        kind = type(rejection)
        if kind is not Repeated and (sender, kind) not in self._explained:
            self._explained.add((sender, kind))
            reason = str(rejection).encode("unicode_escape").decode()[:_LONGEST_REASON]
            log.warning(f"The {self.node} node dropped a message from {sender}: {reason}.")

    def departed(self) -> list[NodeId]:
        """The unreachable peers, once all that they sent is read: it may say why they left."""
        if lost := self.unreachable():
            self._poll(0.05)
        return [] if self._inbox else [self.peers[side].node for side in lost]

    def unreachable(self) -> list[int]:
        """The sides whose connection has closed. A peer that is only busy is still connected."""
        return [side for side in self.links if not self._reaches(side)]

    def _reaches(self, side: int) -> bool:
        link = self.links[side]
        return link.send(self._welcomes[side], link.peer)

    def _missing(self) -> list[int]:
        links = self.links.items()
        return [side for side, link in links if link.peer is None or self._lacks_datagrams(side)]

    def _lacks_datagrams(self, side: int) -> bool:
        """Whether it is a downstream peer that has been greeted, but has sent none."""
        if side not in self.datagrams or direction_of(side) != DOWN:
            return False
        return self.links[side].peer is not None and not self.datagrams[side].heard

    def _linked(self) -> bool:
        """Whether all peers are known and still there. The check welcomes those upstream."""
        for direction in (DOWN, UP):
            if not self._missing():
                self._forget_departed(self.sides(direction))
        return not self._missing()

    def _forget_departed(self, sides: Iterable[int]) -> None:
        for side in sides:
            if self.links[side].peer is None or self._reaches(side):
                continue
            self._poll(0.05)  # its last message may say why it left
            if not self._inbox and not self._reaches(side):
                self.links[side].peer = None

    def _whom(self, sides: list[int]) -> str:
        return " and ".join(str(self.links[side]) for side in sides)

    def _say_waiting(self, patience: float, sides: list[int]) -> None:
        if math.isfinite(patience):
            text = f"The {self.node} waits up to {patience:g} s for {self._whom(sides)}."
            self._say_once(text, logging.INFO)

    def _gave_up(self, patience: float, sides: list[int]) -> PeerLost:
        for side in filter(self._lacks_datagrams, sides):
            link = self.links[side]
            return PeerLost(
                f"The {self.node} reached the {link.peer_name} over TCP, but had no datagram "
                f"from it in {patience:g} s. Let UDP through both ways, on the port of "
                f"{link.address}."
            )
        links = [self.links[side] for side in sides]
        troubles = "".join(f" ({link.trouble})" for link in links if link.trouble)
        return PeerLost(
            f"The {self.node} gave up after {patience:g} s of waiting for {self._whom(sides)}"
            f"{troubles}. Check that all nodes run, with matching addresses and keys."
        )

    def _handle_early_messages(self) -> None:
        for side, message in self._inbox:
            if type(message) is Stop:
                raise PeerLost(f"The {self.peers[side].node} has left. {message.reason}")
        if self.realtime:
            self._inbox.clear()  # it will be stale

    def _poll(self, timeout: float) -> None:
        ready = zmq_poll(self._watched, int(max(timeout, 0) * 1000))
        if not ready and 0 < timeout < 1e-3:
            self._sleep_until_readable(timeout)
        for socket, _ in ready:
            if isinstance(socket, int):
                self._read_datagrams(self._sides[socket])
            else:
                self._read(self._sides[socket])
        if self.datagrams:
            self._keep_alive()

    def _sleep_until_readable(self, seconds: float) -> None:
        """For waits below a millisecond, which ZeroMQ's poll cannot make."""
        try:
            select.select(self._descriptors, [], [], seconds)
        except ValueError:  # a descriptor's number is beyond what select takes
            time.sleep(min(seconds, 1e-4))

    def _read_datagrams(self, side: int) -> None:
        messages, rejections = self.datagrams[side].receive()
        self._inbox.extend((side, message) for message in messages)
        for rejection in rejections:
            self.drop(side, rejection)

    def _keep_alive(self) -> None:
        now = time.perf_counter()
        for side, datagrams in self.datagrams.items():
            datagrams.probe_if_idle(now)
            due = max(datagrams.heard_at + 3 * QUIET_SECONDS, self._next_calls[side])
            if self._under_way and now > due:
                # The peer may have restarted, and only ZeroMQ can introduce this node to it.
                self._reaches(side)
                self._next_calls[side] = now + QUIET_SECONDS

    def _read(self, side: int) -> None:
        link = self.links[side]
        sender = link.peer or b""
        try:
            sender, frame = link.receive()
            message = decode(frame)
            if isinstance(message, Hello):
                self._meet(side, sender, message)
            elif type(message) is Refuse and not link.bound and link.peer is None:
                raise Refused(f"The {link.peer_name} refused this node: {message.reason}")
            elif sender == link.peer:
                self._inbox.append((side, message))
            else:
                link.send(self._hellos[side], sender)
                raise Rejected("it has not said hello")
        except OtherVersion as error:
            self._refuse(link, sender, f"{error}. Install the same release on every host.")
        except Rejected as rejection:
            self.drop(side, rejection, from_peer=sender == link.peer)

    def _meet(self, side: int, sender: bytes, theirs: Hello) -> None:
        link = self.links[side]
        if reason := mismatch(self.peers[side], theirs, link.address) or self._taken(side, sender):
            self._refuse(link, sender, reason)
            return
        link.peer = sender
        if side in self.datagrams and theirs.token is not None:
            if not link.bound:
                self.datagrams[side].dial(link.numeric_address)
                self._watch()
            if rest := self.datagrams[side].meet(theirs.token, theirs.key):
                self._inbox.append((side, rest))
        if type(theirs) is Hello and not self._withholds_welcome(side):
            link.send(self._welcomes[side], sender)

    def _withholds_welcome(self, side: int) -> bool:
        if direction_of(side) == DOWN or self.node.role == "plant":
            return False
        return DOWN in map(direction_of, self._missing())

    def _taken(self, side: int, sender: bytes) -> str | None:
        """Only a real-time run can carry on with a peer that has lost its memory."""
        link, replaceable = self.links[side], self.realtime or not self._under_way
        if link.peer not in (None, sender) and (not replaceable or self._reaches(side)):
            return f"this run already has a {link.peer_name}."
        return None

    def _refuse(self, link: Link, sender: bytes, reason: str) -> None:
        self.dropped += 1
        self._say_once(f"The {self.node} refused a node: {reason}")
        link.send(encode(Refuse(reason=reason[:1000])), sender)

    def _say_once(self, text: str, level: int = logging.WARNING) -> None:
        if text not in self._said and len(self._said) < 20:
            self._said.add(text)
            log.log(level, text)
