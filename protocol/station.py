"""A node's links: the handshake, and the decoding of frames from its peers.

The end that connects says hello until it is welcomed. A node welcomes its upstream peer only once
it is linked downstream, so the plant's welcome means that the whole ring is up. A node that gets
data from someone it does not know, as after its own restart, asks for an introduction.
Until the first step, any peer may leave and be replaced.

With the transport "udp", one of a node's links has datagrams beside it. That link is up once one
has come from downstream, so a firewall that blocks them is found before the first step.
"""

import logging
import math
import select
import time
from collections import deque
from typing import Any, Self

import zmq
from msgspec.structs import asdict, replace
from zmq.backend import zmq_poll

from lossyloop.protocol.admission import Authenticator
from lossyloop.protocol.codec import OtherVersion, Rejected, Repeated, decode, encode
from lossyloop.protocol.datagrams import DATAGRAM_SIDES, DATAGRAM_TYPES, DatagramLink
from lossyloop.protocol.errors import AddressError, PeerLost, Refused
from lossyloop.protocol.features import DATAGRAMS, EXACT_TIMING, Needs
from lossyloop.protocol.keys import Keys
from lossyloop.protocol.link import QUIET_SECONDS, Endpoint, Link
from lossyloop.protocol.messages import Hello, Message, Refuse, Stop, Welcome
from lossyloop.protocol.role import DOWN, UP, neighbour

RECORD_SECONDS = 30.0  # for which a lossy network may hold up what travels beside datagrams

_STALE_SECONDS = 1.0  # after which a real-time step's message is not worth sending again
_LONGEST_REASON = 200  # characters; it may quote the peer

log = logging.getLogger("lossyloop")


class Station:
    def __init__(self, hello: Hello, keys: Keys | None = None, needs: Needs | None = None) -> None:
        self._needs = needs or {}
        self.hello, self.dropped = hello, 0
        self.datagrams: DatagramLink | None = None
        self.datagram_side = DATAGRAM_SIDES[hello.role] if hello.transport == "udp" else None
        self.links: list[Link] = []
        self._keys = keys
        self._hellos: dict[Link, bytes] = {}
        self._welcomes: dict[Link, bytes] = {}
        self._next_call = 0.0  # on a peer whose datagrams have stopped
        self._inbox: deque[tuple[int, Message]] = deque()
        self._under_way = False
        self._said: set[str] = set()
        self._explained: set[tuple[str, type[Rejected]]] = set()
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._sides: dict[object, int] = {}
        self._watched: list[tuple[Any, int]] = []
        self._descriptors: list[int] = []
        self._authenticator = Authenticator(self._context) if keys else None

    def open(self, endpoint: Endpoint, peer_role: str | None = None) -> str:
        """Open the next link, upstream first, and give its address."""
        side, keys = len(self.links), self._keys
        peer_role = peer_role or neighbour(self.hello.role, side)
        if keys and self._authenticator:
            self._authenticator.admit(peer_role, keys.peers[side])
        hello = self.hello
        if side == self.datagram_side:
            self.datagrams = DatagramLink(hello.role, hello.dt or 0, sealed=bool(keys))
            link = self._link_with_datagrams(endpoint, peer_role, self.datagrams)
            hello = replace(hello, token=self.datagrams.token, key=self.datagrams.key)
        else:
            link = self._link(endpoint, peer_role, _STALE_SECONDS if hello.realtime else None)
        self.links.append(link)
        self._hellos[link] = encode(hello)
        self._welcomes[link] = encode(Welcome(**asdict(hello)))
        self._sides[link.socket] = side
        self._watch()
        return link.address

    def _link(self, endpoint: Endpoint, peer_role: str, give_up_seconds: float | None) -> Link:
        keys = self._keys
        return Link(
            self._context,
            endpoint,
            peer_role,
            give_up_seconds=give_up_seconds,
            secret=keys.secret if keys else None,
            peer_key=keys.peers[len(self.links)] if keys else None,
        )

    def _link_with_datagrams(
        self, endpoint: Endpoint, peer_role: str, datagrams: DatagramLink, tries: int = 5
    ) -> Link:
        link = self._link(endpoint, peer_role, RECORD_SECONDS)
        try:
            if link.bound:
                datagrams.bind(link.address)
        except AddressError:
            link.socket.close(0)
            # The system picks a free TCP port, whose number may be taken for UDP.
            if tries == 1 or not endpoint.address.endswith("*"):
                raise
            return self._link_with_datagrams(endpoint, peer_role, datagrams, tries - 1)
        return link

    def _watch(self) -> None:
        # Downstream is read first: a deadline or an ACK must not wait behind what it settles.
        sockets: list[Any] = [link.socket for link in reversed(self.links)]
        if self.datagrams and self.datagrams.socket:
            place = 0 if self.datagram_side == DOWN else len(sockets)
            sockets.insert(place, self.datagrams.socket.fileno())
        self._watched = [(socket, int(zmq.POLLIN)) for socket in sockets]
        self._descriptors = [each if isinstance(each, int) else each.fileno() for each in sockets]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for link in self.links:
            link.socket.close()
        if self.datagrams:
            self.datagrams.close()
        self._context.term()

    def join(self, patience: float) -> None:
        """Wait until both peers have been introduced."""
        start = time.perf_counter()
        next_hello = next_check = start
        while not self._linked():
            now = time.perf_counter()
            if now > start + patience:
                raise self._gave_up(patience, self._missing())
            if now > start + 1:
                self._say_waiting(patience, self._missing())
            if now >= next_hello:
                ungreeted = [link for link in self.links if link.peer is None]
                sent = [link.send(self._hellos[link], None) for link in ungreeted]
                if any(sent):
                    next_hello = now + QUIET_SECONDS
            if now >= next_check:
                # Not upstream, where the check would pass for the welcome that is withheld.
                self._forget_departed(self.links[DOWN:])
                next_check = now + QUIET_SECONDS
            self._poll(0.005)
            if self._missing():
                self._handle_early_messages()
        if self.hello.role == "plant":
            self._under_way = True

    def await_first_message(self, patience: float) -> None:
        """Meanwhile a peer may restart: each check for it introduces this node anew."""
        last_whole = time.perf_counter()
        while (received := self.receive(QUIET_SECONDS)) is None:
            lost = [link for link in self.links if not self._reaches(link)]
            if not lost:
                last_whole = time.perf_counter()
            elif time.perf_counter() > last_whole + patience:
                raise self._gave_up(patience, lost)
            else:
                self._say_waiting(patience, lost)
        self._inbox.appendleft(received)
        self._under_way = True

    def send(self, side: int, message: Message) -> bool:
        if self.datagrams and side == self.datagram_side and type(message) in DATAGRAM_TYPES:
            return self.datagrams.send(encode(message))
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
        """Like `receive`, but deaf to the other side until this one has been silent for a while.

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
        sender = f"the {link.peer_role}" if from_peer else f"a new node on {link.address}"
        kind = type(rejection)
        if kind is not Repeated and (sender, kind) not in self._explained:
            self._explained.add((sender, kind))
            reason = str(rejection).encode("unicode_escape").decode()[:_LONGEST_REASON]
            log.warning(f"The {self.hello.role} node dropped a message from {sender}: {reason}.")

    def departed(self) -> list[str]:
        """The unreachable peers, once all that they sent is read: it may say why they left."""
        if lost := self.unreachable():
            self._poll(0.05)
        return [] if self._inbox else lost

    def unreachable(self) -> list[str]:
        """The peers whose connection has closed. One that is only busy is still connected."""
        return [link.peer_role for link in self.links if not self._reaches(link)]

    def _reaches(self, link: Link) -> bool:
        return link.send(self._welcomes[link], link.peer)

    def _missing(self) -> list[Link]:
        return [link for link in self.links if link.peer is None or self._lacks_datagrams(link)]

    def _lacks_datagrams(self, link: Link) -> bool:
        """Whether it is a downstream peer that has been greeted, but has sent none."""
        if self.datagrams is None or self.datagram_side != DOWN:
            return False
        return link is self.links[DOWN] and link.peer is not None and not self.datagrams.heard

    def _linked(self) -> bool:
        """Whether both peers are known and still there. The check welcomes the upstream one."""
        if not self._missing():
            self._forget_departed(self.links[DOWN:])
        if not self._missing():
            self._forget_departed([self.links[UP]])
        return not self._missing()

    def _forget_departed(self, links: list[Link]) -> None:
        for link in links:
            if link.peer is None or self._reaches(link):
                continue
            self._poll(0.05)  # its last message may say why it left
            if not self._inbox and not self._reaches(link):
                link.peer = None

    def _say_waiting(self, patience: float, links: list[Link]) -> None:
        if math.isfinite(patience):
            whom = " and ".join(map(str, links))
            text = f"The {self.hello.role} waits up to {patience:g} s for {whom}."
            self._say_once(text, logging.INFO)

    def _gave_up(self, patience: float, links: list[Link]) -> PeerLost:
        whom = " and ".join(map(str, links))
        for link in filter(self._lacks_datagrams, links):
            return PeerLost(
                f"The {self.hello.role} reached the {link.peer_role} over TCP, but had no datagram "
                f"from it in {patience:g} s. Let UDP through both ways, on the port of "
                f"{link.address}."
            )
        troubles = "".join(f" ({link.trouble})" for link in links if link.trouble)
        return PeerLost(
            f"The {self.hello.role} gave up after {patience:g} s of waiting for {whom}{troubles}. "
            "Check that all four nodes run, with matching addresses and keys."
        )

    def _handle_early_messages(self) -> None:
        for side, message in self._inbox:
            if type(message) is Stop:
                raise PeerLost(f"The {self.links[side].peer_role} has left. {message.reason}")
        if self.hello.realtime:
            self._inbox.clear()  # it will be stale

    def _poll(self, timeout: float) -> None:
        ready = zmq_poll(self._watched, int(max(timeout, 0) * 1000))
        if not ready and 0 < timeout < 1e-3:
            self._sleep_until_readable(timeout)
        for socket, _ in ready:
            if socket in self._sides:
                self._read(self._sides[socket])
            else:
                self._read_datagrams()
        if self.datagrams:
            self._keep_alive(self.datagrams)

    def _sleep_until_readable(self, seconds: float) -> None:
        """For waits below a millisecond, which ZeroMQ's poll cannot make."""
        try:
            select.select(self._descriptors, [], [], seconds)
        except ValueError:  # a descriptor's number is beyond what select takes
            time.sleep(min(seconds, 1e-4))

    def _read_datagrams(self) -> None:
        assert self.datagrams is not None and self.datagram_side is not None
        messages, rejections = self.datagrams.receive()
        self._inbox.extend((self.datagram_side, message) for message in messages)
        for rejection in rejections:
            self.drop(self.datagram_side, rejection)

    def _keep_alive(self, datagrams: DatagramLink) -> None:
        now = time.perf_counter()
        datagrams.probe_if_idle(now)
        if self._under_way and now > max(datagrams.heard_at + 3 * QUIET_SECONDS, self._next_call):
            # The peer may have restarted, and only ZeroMQ can introduce this node to it.
            assert self.datagram_side is not None
            self._reaches(self.links[self.datagram_side])
            self._next_call = now + QUIET_SECONDS

    def _read(self, side: int) -> None:
        link = self.links[side]
        sender = link.peer or b""
        try:
            sender, frame = link.receive()
            message = decode(frame)
            if isinstance(message, Hello):
                self._meet(side, sender, message)
            elif type(message) is Refuse and not link.bound and link.peer is None:
                raise Refused(f"The {link.peer_role} refused this node: {message.reason}")
            elif sender == link.peer:
                self._inbox.append((side, message))
            else:
                link.send(self._hellos[link], sender)
                raise Rejected("it has not said hello")
        except OtherVersion as error:
            self._refuse(link, sender, f"{error}. Install the same release on every host.")
        except Rejected as rejection:
            self.drop(side, rejection, from_peer=sender == link.peer)

    def _meet(self, side: int, sender: bytes, theirs: Hello) -> None:
        link = self.links[side]
        if mismatch := self._mismatch(link, sender, theirs):
            self._refuse(link, sender, mismatch)
            return
        link.peer = sender
        if self.datagrams and side == self.datagram_side and theirs.token is not None:
            if not link.bound:
                self.datagrams.dial(link.numeric_address)
                self._watch()
            if rest := self.datagrams.meet(theirs.token, theirs.key):
                self._inbox.append((side, rest))
        withheld = side == UP and self.hello.role != "plant" and self.links[DOWN] in self._missing()
        if type(theirs) is Hello and not withheld:
            link.send(self._welcomes[link], sender)

    def _mismatch(self, link: Link, sender: bytes, theirs: Hello) -> str | None:
        ours = self.hello
        if theirs.role != link.peer_role:
            return f"{link.address} is for the {link.peer_role}, not for {theirs.role!r}."
        lacking = set(self._needs.get(theirs.role, ())) - set(theirs.features or ())
        if EXACT_TIMING in lacking:
            return (
                f"the scenario needs the feature {EXACT_TIMING}, which this {theirs.role} does not "
                'list in its hello. Upgrade it, or round the delays with actuator.timing = "ideal" '
                "or format = 2."
            )
        if lacking:
            return (
                f"the scenario needs the feature {' and '.join(sorted(lacking))}, which this "
                f"{theirs.role} does not list in its hello. Upgrade it, or use a simpler scenario."
            )
        if theirs.scenario not in (None, ours.scenario):
            return (
                f"scenario {theirs.scenario!r} is not the {ours.role}'s scenario "
                f"{ours.scenario!r}. Give every node the same file and the same --set."
            )
        if theirs.run not in (None, ours.run):
            return (
                f"run {theirs.run!r} is not the {ours.role}'s run {ours.run!r}. "
                "Give every node the same --run-id."
            )
        if theirs.realtime not in (None, ours.realtime):
            return "one node runs in real time and one does not. Give --realtime to all or none."
        if theirs.transport not in (None, ours.transport or "tcp"):
            return "one node uses UDP and one does not. Give every node the same --transport."
        if self._sides[link.socket] == self.datagram_side and not self._offers_datagrams(theirs):
            return (
                f"the run uses UDP, but this {theirs.role} does not list the feature {DATAGRAMS} "
                "in its hello, with a token and, where there are keys, a key. Upgrade it, or leave "
                "out --transport udp."
            )
        # Only a real-time run can carry on with a peer that has lost its memory.
        replaceable = ours.realtime or not self._under_way
        taken = link.peer not in (None, sender)
        if taken and (not replaceable or self._reaches(link)):
            return f"this run already has a {link.peer_role}."
        return None

    def _offers_datagrams(self, theirs: Hello) -> bool:
        has_key = theirs.key is not None or self._keys is None
        return DATAGRAMS in (theirs.features or ()) and theirs.token is not None and has_key

    def _refuse(self, link: Link, sender: bytes, reason: str) -> None:
        self.dropped += 1
        self._say_once(f"The {self.hello.role} refused a node: {reason}")
        link.send(encode(Refuse(reason=reason[:1000])), sender)

    def _say_once(self, text: str, level: int = logging.WARNING) -> None:
        if text not in self._said and len(self._said) < 20:
            self._said.add(text)
            log.log(level, text)
