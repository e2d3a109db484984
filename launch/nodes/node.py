"""One role as a node on the network."""

import gc
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from lossyloop.launch.nodes.external_plant import ExternalPlant
from lossyloop.launch.nodes.pacer import Pacer
from lossyloop.launch.nodes.serve import outlast_peer, pass_on, serve_lock_step, serve_real_time
from lossyloop.launch.nodes.serve_plant import PlantServer, Progress
from lossyloop.launch.roles import make_plant, make_role
from lossyloop.protocol.features import FEATURES
from lossyloop.protocol.keys import Keys
from lossyloop.protocol.link import Endpoint
from lossyloop.protocol.messages import Hello, Stop, Transport
from lossyloop.protocol.role import UP, Role
from lossyloop.protocol.station import PeerLost, Station
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.user_code.watch import CodeFailure


@dataclass(frozen=True)
class NodeSettings:
    role: str
    realtime: bool
    patience: float  # seconds to wait for a peer
    run_id: str | None = None
    keys: Keys | None = None
    transport: Transport = "tcp"


class Node:
    def __init__(self, scenario: Scenario, settings: NodeSettings) -> None:
        self._scenario, self._settings = scenario, settings
        model, rules = scenario.plant, scenario.wiring.actuator
        self._hello = Hello(
            role=settings.role,
            scenario=scenario.shared_fingerprint,
            run=settings.run_id or "",
            realtime=settings.realtime,
            steps=scenario.steps,
            dt=model.dt,
            x0=model.x0.tolist(),
            u_max=np.nan_to_num(model.u_max).tolist(),
            u_min=None if model.has_plain_bounds else np.nan_to_num(model.u_min).tolist(),
            rest=None if rules.rest is None else rules.rest.tolist(),
            features=list(FEATURES),
            usable_lag=rules.usable_lag,
            hold=rules.holds,
            transport=settings.transport,
        )
        self._stations = ExitStack()
        self.station = self._stations.enter_context(
            Station(self._hello, settings.keys, scenario.needs)
        )
        self._outside: Station | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stations.close()

    def admit_external_plant(self, endpoint: Endpoint) -> str:
        self._outside = self._stations.enter_context(Station(self._hello))
        return self._outside.open(endpoint, "plant")

    def serve(self) -> Stop:
        """Play the controller, the channel or the actuator until the run ends."""
        settings, station = self._settings, self.station
        role = make_role(settings.role, self._scenario, realtime=settings.realtime)
        self._join()
        try:
            station.await_first_message(settings.patience)
            if settings.realtime:
                stop = serve_real_time(station, role, settings.patience, self._pacer())
            else:
                stop = serve_lock_step(station, role)
        except PeerLost as error:
            self._give_up(role, str(error))
            raise
        except CodeFailure as failure:
            pass_on(station, role, Stop(status="failed", reason=str(failure)))
            raise
        except KeyboardInterrupt:
            self._give_up(role, f"The {settings.role} was interrupted.")
            raise
        stop = pass_on(station, role, stop)
        if settings.role != "actuator":
            outlast_peer(station)
        return stop

    def _pacer(self) -> Pacer | None:
        """Without a sensor there is no filter, so a controller can act only on a state."""
        scenario, settings = self._scenario, self._settings
        if settings.role == "controller" and settings.transport == "udp" and scenario.sensor:
            assert scenario.plant.dt
            return Pacer(scenario.plant.dt, scenario.steps)
        return None

    def _give_up(self, role: Role, reason: str) -> None:
        # In real time the loop goes on without its controller or its channel.
        if not self._settings.realtime or self._settings.role == "actuator":
            pass_on(self.station, role, Stop(status="failed", reason=reason))

    def serve_plant(self, claim_folder: Callable[[], Path], progress: Progress) -> Stop:
        """The folder is claimed once the ring is up, so a false start leaves none."""
        scenario, settings, outside = self._scenario, self._settings, self._outside
        external = None
        if outside:
            outside.join(settings.patience)
            theirs = ExternalPlant(outside, scenario.plant)
            external = theirs.state(0), theirs.evolve
        plant = make_plant(scenario, realtime=settings.realtime, external=external)
        self._join()
        server = PlantServer(self.station, plant, scenario, claim_folder(), progress)
        stop = server.serve(settings.patience)
        if outside:
            outside.send(UP, stop)
        return stop

    def _join(self) -> None:
        gc.freeze()  # a collection of all that was imported would cost a real-time step
        self.station.join(self._settings.patience)
