"""Drives the controller, the channel or the actuator on its station."""

import heapq
import itertools
import time

from lossyloop.actuator.role import Actuator
from lossyloop.protocol.codec import Rejected
from lossyloop.protocol.link import QUIET_SECONDS
from lossyloop.protocol.messages import Message, State, Stop, Tick
from lossyloop.protocol.role import DOWN, UP, Outgoing, Role
from lossyloop.protocol.station import PeerLost, Station


def react(station: Station, role: Role, side: int, message: Message) -> list[Outgoing]:
    try:
        return role.handle(side, message)
    except Rejected:
        station.dropped += 1
        return []


def require_peers(station: Station) -> None:
    if lost := station.departed():
        raise PeerLost(
            f"The {station.hello.role} lost its connection to the {' and the '.join(lost)}."
        )


def pass_on(station: Station, role: Role, stop: Stop) -> Stop:
    """Tell both peers, since the ring may be broken on one side."""
    counts: dict[str, object] = {"dropped": stop.dropped | {station.hello.role: station.dropped}}
    if isinstance(role, Actuator):
        counts["late"] = role.late
    stop = stop.model_copy(update=counts)
    for side in (DOWN, UP):
        station.send(side, stop)
    return stop


def serve_lock_step(station: Station, role: Role) -> Stop:
    """A failed send needs no handling: silence follows, and then the check for peers."""
    while True:
        received = station.expect(role.awaited)
        if received is None:
            require_peers(station)
            continue
        side, message = received
        if type(message) is Stop:
            return message
        for reply in react(station, role, side, message):
            station.send(reply.side, reply.message)


def serve_real_time(station: Station, role: Role, patience: float) -> Stop:
    held: list[tuple[float, int, Outgoing]] = []  # a heap of replies, by when they are due
    order = itertools.count()  # keeps those that are due together in order
    heard = time.monotonic()
    while True:
        timeout = held[0][0] - time.monotonic() if held else QUIET_SECONDS
        inbox = _freshest(station, timeout)
        now = time.monotonic()
        if inbox:
            heard = now
        elif now > heard + patience:
            require_peers(station)
            heard = now
        for side, message in inbox:
            if type(message) is Stop:
                return message
            for reply in react(station, role, side, message):
                heapq.heappush(held, (now + reply.delay, next(order), reply))
        while held and held[0][0] <= time.monotonic():
            _, _, reply = heapq.heappop(held)
            station.send(reply.side, reply.message)


def _freshest(station: Station, timeout: float) -> list[tuple[int, Message]]:
    """All that is waiting, but of the states or ticks only the newest, and that after the ACKs."""
    inbox, newest = [], []
    received = station.receive(timeout)
    while received:
        side, message = received
        if type(message) in (State, Tick) and side == UP and station.hello.role == "controller":
            newest = [received]
        else:
            inbox.append(received)
        received = station.receive(0)
    return inbox + newest
