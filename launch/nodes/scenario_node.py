"""A node that holds the whole scenario, as the plant's and the controller's must."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from lossyloop.launch.nodes.exact_plant import ExactPlantServer
from lossyloop.launch.nodes.external_plant import ExternalPlant
from lossyloop.launch.nodes.node import Briefing, Node, NodeSettings
from lossyloop.launch.nodes.serve_plant import PlantServer, Progress
from lossyloop.launch.roles import make_plant, role_maker
from lossyloop.protocol.features import EXACT_TIMING, FEATURES
from lossyloop.protocol.link import Endpoint
from lossyloop.protocol.messages import Hello, Stop
from lossyloop.protocol.role import UP
from lossyloop.protocol.station import Station
from lossyloop.scenario.resolved import Scenario


def brief(scenario: Scenario, settings: NodeSettings) -> Briefing:
    model, rules = scenario.plant, scenario.wiring.actuator
    rate_max, resolution = scenario.actuator.rate_max, scenario.actuator.resolution
    hello = Hello(
        role=settings.role,
        scenario=scenario.shared_fingerprint,
        run=settings.run_id or "",
        realtime=settings.realtime,
        steps=scenario.steps,
        dt=model.dt,
        x0=model.x0[: model.shown].tolist(),
        u_max=np.nan_to_num(model.u_max).tolist(),
        u_min=None if model.has_plain_bounds else np.nan_to_num(model.u_min).tolist(),
        rest=None if rules.rest is None else rules.rest.tolist(),
        features=list(FEATURES),
        usable_lag=rules.usable_lag,
        hold=rules.holds,
        applies_expired=rules.applies_expired,
        phase=scenario.link.phase if scenario.is_exact else None,
        rate_max=np.nan_to_num(rate_max.array).tolist() if rate_max else None,
        resolution=resolution.array.tolist() if resolution else None,
        transport=settings.transport,
    )
    make_role = None
    if settings.role != "plant":
        make_role = role_maker(settings.role, scenario, realtime=settings.realtime)
    return Briefing(hello, scenario.needs, make_role, has_sensor=scenario.sensor is not None)


class ScenarioNode(Node):
    def __init__(self, scenario: Scenario, settings: NodeSettings) -> None:
        super().__init__(brief(scenario, settings), settings)
        self._scenario = scenario
        self._outside: Station | None = None

    def admit_external_plant(self, endpoint: Endpoint) -> str:
        needs = {"plant": [EXACT_TIMING]} if self._scenario.is_exact else None
        self._outside = self._stations.enter_context(Station(self._briefing.hello, needs=needs))
        return self._outside.open(endpoint, "plant")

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
        serving = ExactPlantServer if scenario.is_exact and settings.realtime else PlantServer
        server = serving(self.station, plant, scenario, claim_folder(), progress)
        stop = server.serve(settings.patience)
        if outside:
            outside.send(UP, stop)
        return stop
