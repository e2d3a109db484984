"""What a node tells each neighbour of the scenario, and what it requires of it."""

from typing import Any

import numpy as np
from msgspec.structs import replace

from lossyloop.launch.nodes.node import NodeSettings
from lossyloop.launch.roles import layout_of
from lossyloop.plant.inputs import joined
from lossyloop.plant.model import Array
from lossyloop.protocol.handshake import ACTUATORS, FEATURES, SENSORS, Peer
from lossyloop.protocol.messages import ActuatorLink, Hello, SensorLink
from lossyloop.protocol.ring import CONTROLLER, NodeId
from lossyloop.scenario.compatibility import has_plain_bounds
from lossyloop.scenario.resolved import Scenario


def peers_of(scenario: Scenario, settings: NodeSettings) -> dict[int, Peer]:
    """By side."""
    hello = Hello(
        role=settings.node.role,
        scenario=scenario.shared_fingerprint,
        run=settings.run_id or "",
        realtime=settings.realtime,
        steps=scenario.steps,
        dt=scenario.plant.dt,
        x0=scenario.plant.x0[: scenario.plant.shown].tolist(),
        features=list(FEATURES),
        phase=scenario.wiring.phase if scenario.is_exact else None,
        transport=settings.transport,
    )
    peers = {}
    for side, peer in layout_of(scenario).neighbours(settings.node).items():
        actuator = next((end for end in (settings.node, peer) if end.role == "actuator"), None)
        fields = _of_link(scenario, actuator) if actuator else _of_loop(scenario)
        peers[side] = Peer(peer, replace(hello, **fields), scenario.needs[peer.key])
    return peers


def _of_link(scenario: Scenario, actuator: NodeId) -> dict[str, Any]:
    """An actuator hears of its own inputs alone."""
    fields = _of_actuator(scenario, actuator.number) | {"name": actuator.name or None}
    has_names = any(table.name for table in scenario.link_tables)
    if has_names or {ACTUATORS, SENSORS} & set(scenario.needs[CONTROLLER.key]):
        fields |= {"scenario": None, "loop": scenario.shared_fingerprint}
    return fields


def _of_actuator(scenario: Scenario, number: int) -> dict[str, Any]:
    rules, table = scenario.wiring.actuators[number].rules, scenario.actuators[number]
    return {
        "u_max": _finite(rules.upper),
        "u_min": None if has_plain_bounds(rules) else _finite(rules.lower),
        "rest": None if rules.rest is None else rules.rest.tolist(),
        "usable_lag": rules.usable_lag,
        "hold": rules.holds,
        "applies_expired": rules.applies_expired,
        "rate_max": _finite(table.rate_max.array) if table.rate_max else None,
        "resolution": table.resolution.array.tolist() if table.resolution else None,
    }


def _of_loop(scenario: Scenario) -> dict[str, Any]:
    """For a link with no actuator at either end."""
    wiring, needs = scenario.wiring, scenario.needs[CONTROLLER.key]
    fields = _of_actuators(scenario) if ACTUATORS in needs else _of_actuator(scenario, 0)
    if SENSORS in needs:
        fields["sensors"] = [
            SensorLink(each.name, len(each.sensor.C), each.period, each.phase)
            for each in wiring.sensors
        ]
    return fields


def _of_actuators(scenario: Scenario) -> dict[str, Any]:
    model, wiring = scenario.plant, scenario.wiring
    rests = [each.rules.rest for each in wiring.actuators if each.rules.rest is not None]
    return {
        "u_max": _finite(model.u_max),
        "u_min": None if model.has_plain_bounds else _finite(model.u_min),
        "rest": joined(rests, wiring.columns).tolist() if rests else None,
        "actuators": [
            ActuatorLink(each.name, each.inputs.tolist(), **_of_actuator(scenario, number))
            for number, each in enumerate(wiring.actuators)
        ],
        "slots": wiring.medium.slots if wiring.medium else None,
    }


def _finite(bounds: Array) -> list[float]:
    return list[float](np.nan_to_num(bounds).tolist())
