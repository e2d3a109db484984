"""A node that holds the whole scenario, as the plant's and the controller's must."""

from collections.abc import Callable
from pathlib import Path

from lossyloop.launch.nodes.exact_plant import ExactPlantServer
from lossyloop.launch.nodes.external_plant import ExternalPlant
from lossyloop.launch.nodes.greetings import peers_of
from lossyloop.launch.nodes.node import Briefing, Node, NodeSettings
from lossyloop.launch.nodes.serve_plant import PlantServer, Progress
from lossyloop.launch.roles import make_plant, role_maker
from lossyloop.protocol.handshake import EXACT_TIMING, Peer
from lossyloop.protocol.link import Endpoint
from lossyloop.protocol.messages import Stop
from lossyloop.protocol.ring import PLANT
from lossyloop.protocol.role import DOWN, UP
from lossyloop.protocol.station import Station
from lossyloop.scenario.resolved import Scenario


def brief(scenario: Scenario, settings: NodeSettings) -> Briefing:
    make_role = None
    if settings.node != PLANT:
        make_role = role_maker(settings.node, scenario, realtime=settings.realtime)
    return Briefing(peers_of(scenario, settings), make_role, bool(scenario.wiring.sensors))


class ScenarioNode(Node):
    def __init__(self, scenario: Scenario, settings: NodeSettings) -> None:
        super().__init__(brief(scenario, settings), settings)
        self._scenario = scenario
        self._outside: Station | None = None

    def admit_external_plant(self, endpoint: Endpoint) -> str:
        """It gets the whole input vector, so it needs to know of no links."""
        needs = [EXACT_TIMING] if self._scenario.is_exact else []
        theirs = Peer(PLANT, self._briefing.peers[DOWN].greeting, needs)
        self._outside = self._stations.enter_context(Station(PLANT, {UP: theirs}))
        return self._outside.open(UP, endpoint)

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
