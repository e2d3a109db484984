"""One role as a node on the network."""

import gc
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Self

from lossyloop.launch.nodes.pacer import Pacer
from lossyloop.launch.nodes.serve import (
    pass_on,
    serve_lock_step,
    serve_real_time,
    wait_for_peers_to_leave,
)
from lossyloop.protocol.errors import PeerLost
from lossyloop.protocol.handshake import Peer
from lossyloop.protocol.keys import Keys
from lossyloop.protocol.messages import Stop, Transport
from lossyloop.protocol.ring import NodeId
from lossyloop.protocol.role import UP, Role, Timer
from lossyloop.protocol.station import Station
from lossyloop.scenario.user_code.watch import CodeFailure


@dataclass(frozen=True)
class NodeSettings:
    node: NodeId
    realtime: bool
    patience: float  # seconds to wait for a peer
    run_id: str | None = None
    keys: Keys | None = None
    transport: Transport = "tcp"


@dataclass(frozen=True)
class Briefing:
    """The part of a scenario that a node needs. It loads faster than the whole."""

    peers: dict[int, Peer]  # by side
    make_role: Callable[[], Role] | None  # None for the plant
    has_sensor: bool


class Node:
    def __init__(self, briefing: Briefing, settings: NodeSettings) -> None:
        self._briefing, self._settings = briefing, settings
        self._stations = ExitStack()
        self.station = self._stations.enter_context(
            Station(settings.node, briefing.peers, settings.keys)
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stations.close()

    def serve(self) -> Stop:
        """Play the controller, the channel or an actuator until the run ends."""
        settings, station = self._settings, self.station
        assert self._briefing.make_role
        role = self._briefing.make_role()
        self._join()
        try:
            station.await_first_message(settings.patience)
            if settings.realtime:
                stop = serve_real_time(station, role, settings.patience, self._pacer(role))
            else:
                stop = serve_lock_step(station, role)
        except PeerLost as error:
            self._give_up(role, str(error))
            raise
        except CodeFailure as failure:
            pass_on(station, role, Stop(status="failed", reason=str(failure)))
            raise
        except KeyboardInterrupt:
            self._give_up(role, f"The {settings.node} was interrupted.")
            raise
        stop = pass_on(station, role, stop)
        if settings.node.role != "actuator":
            wait_for_peers_to_leave(station)
        return stop

    def _pacer(self, role: Role) -> Pacer | None:
        """Without a sensor there is no filter, so a controller can act only on a state."""
        hello = self._briefing.peers[UP].greeting
        if isinstance(role, Timer):
            return None
        if hello.role == "controller" and hello.transport == "udp" and self._briefing.has_sensor:
            assert hello.dt and hello.steps
            return Pacer(hello.dt, hello.steps)
        return None

    def _give_up(self, role: Role, reason: str) -> None:
        if not (self._settings.realtime and self._settings.node.is_expendable):
            pass_on(self.station, role, Stop(status="failed", reason=reason))

    def _join(self) -> None:
        gc.freeze()  # a collection of all that was imported would cost a real-time step
        self.station.join(self._settings.patience)
