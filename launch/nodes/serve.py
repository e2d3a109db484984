"""Drives the controller, the channel or an actuator on its station."""

import heapq
import itertools
import math
import time
from functools import partial

from msgspec.structs import replace

from lossyloop.actuator.role import Actuator
from lossyloop.launch.nodes.pacer import Inbox, Pacer
from lossyloop.protocol.codec import Rejected
from lossyloop.protocol.errors import PeerLost
from lossyloop.protocol.link import QUIET_SECONDS
from lossyloop.protocol.messages import Message, State, Stop, Tick, Traffic
from lossyloop.protocol.role import DOWN, UP, Outgoing, Role, Timer, actuator_at, side_of
from lossyloop.protocol.station import RECORD_SECONDS, Station


def react(station: Station, role: Role, side: int, message: Message) -> list[Outgoing]:
    try:
        return role.handle(side, message)
    except Rejected as rejection:
        station.drop(side, rejection)
        return []


def require_peers(station: Station) -> None:
    if lost := station.departed():
        whom = " and the ".join(map(str, lost))
        raise PeerLost(f"The {station.node} lost its connection to the {whom}.")


def pass_on(station: Station, role: Role, stop: Stop) -> Stop:
    """Sends the stop to all peers, since the ring may be broken on one side."""
    for side, datagrams in station.datagrams.items():
        if rest := datagrams.finish_record():
            _send_to_the_record(station, side, rest)
    stop = replace(stop, dropped=stop.dropped | {station.node.role: station.dropped})
    if isinstance(role, Actuator):
        stop = replace(stop, late=role.late)
    for side in station.sides(DOWN) + station.sides(UP):
        station.send(side, stop)
    return stop


def wait_for_peers_to_leave(station: Station) -> None:
    """Across a lossy network, a node that left at once could take its last messages with it."""
    deadline = time.perf_counter() + RECORD_SECONDS
    while time.perf_counter() < deadline:
        heard = {side for side, datagrams in station.datagrams.items() if not datagrams.silent}
        if not heard or (station.receive(0.05) is None and heard <= set(station.unreachable())):
            return


def _send_to_the_record(station: Station, side: int, traffic: Traffic) -> None:
    """That of an actuator's link goes by way of that actuator, so the plant knows whose it is."""
    is_controller = station.node.role == "controller"
    station.send(UP if is_controller else side_of(DOWN, actuator_at(side)), traffic)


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


def serve_real_time(station: Station, role: Role, patience: float, pacer: Pacer | None) -> Stop:
    held: list[tuple[float, int, Outgoing]] = []  # a heap of replies, by when they are due
    order = itertools.count()  # keeps those that are due together in order
    heard = time.perf_counter()
    is_controller = station.node.role == "controller"
    listen = partial(_freshest if is_controller else _next, station)
    timer = role if isinstance(role, Timer) else None
    timers = [each for each in (pacer, timer) if each]
    while True:
        due = min([held[0][0] if held else math.inf, *(each.due for each in timers)])
        inbox = listen(min(due - time.perf_counter(), QUIET_SECONDS))
        now = time.perf_counter()
        if inbox:
            heard = now
        elif now > heard + patience:
            require_peers(station)
            heard = now
        if pacer:
            inbox = pacer.pace(inbox, now, station.datagrams[UP].peer_sent_at)
        replies = []
        for side, message in inbox:
            if type(message) is Stop:
                return message
            if type(message) is Traffic:
                _send_to_the_record(station, side, message)
            else:
                replies += react(station, role, side, message)
        if timer and timer.due <= now:
            replies += timer.wake()
        for reply in replies:
            heapq.heappush(held, (now + reply.delay, next(order), reply))
        while held and held[0][0] <= time.perf_counter():
            _, _, reply = heapq.heappop(held)
            station.send(reply.side, reply.message)
        for side, datagrams in station.datagrams.items():
            if part := datagrams.due_record(now):
                _send_to_the_record(station, side, part)


def _next(station: Station, timeout: float) -> Inbox:
    """One message, without polling for more, which would delay it."""
    received = station.receive(timeout)
    return [received] if received else []


def _freshest(station: Station, timeout: float) -> Inbox:
    """All that is waiting, but of the states or ticks only the newest, and that after the ACKs."""
    inbox: Inbox = []
    newest: State | Tick | None = None
    received = station.receive(timeout)
    while received:
        side, message = received
        if side == UP and (type(message) is State or type(message) is Tick):
            if newest is None or message.step > newest.step:
                newest = message
        else:
            inbox.append(received)
        received = station.receive(0)
    return [*inbox, (UP, newest)] if newest else inbox
