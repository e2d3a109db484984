"""What a scenario needs of its nodes, and the fingerprint by which they recognise it."""

import hashlib
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from lossyloop.actuator.buffer import ActuatorRules
from lossyloop.channel.exact import ExactLink
from lossyloop.channel.link import LinkModel
from lossyloop.controller.wiring import Wiring
from lossyloop.plant.inputs import is_whole
from lossyloop.protocol.handshake import (
    ACTUATORS,
    BOUNDS,
    EXACT_TIMING,
    HOLD,
    LATE_PLANS,
    LIMITER,
    ON_ARRIVAL,
    REST,
    SENSOR,
    SENSORS,
    Needs,
)
from lossyloop.protocol.messages import ROLES
from lossyloop.protocol.ring import CHANNEL, CONTROLLER, PLANT, Layout, link_names

_NAMING = ("plant", "sensor")
_NAMES = ("states", "inputs", "outputs")


def needed_features(wiring: Wiring, links: Sequence[LinkModel]) -> Needs:
    """`links` are the real ones. An actuator needs only what its own inputs and link do."""
    layout = Layout(link_names(wiring.actuators))
    needs: dict[str, set[str]] = {node.key: set() for node in layout.nodes}
    for node, actuator, link in zip(layout.actuators, wiring.actuators, links, strict=True):
        for feature, (is_needed, roles) in _features(wiring, actuator.rules, link).items():
            for each in (PLANT, CONTROLLER, CHANNEL, node):
                if is_needed and each.role in roles:
                    needs[each.key].add(feature)
    return {key: sorted(features) for key, features in needs.items()}


def _features(
    wiring: Wiring, rules: ActuatorRules, link: LinkModel
) -> dict[str, tuple[object, Sequence[str]]]:
    """Each feature: whether this actuator's ring needs it, and of which roles."""
    past_plant, sensing = ("controller", "channel", "actuator"), ("plant", "controller")
    is_slow = any(sensor.period > 1 or sensor.phase for sensor in wiring.sensors)
    return {
        LATE_PLANS: (wiring.late_plans or link.longest_lag, past_plant),
        ON_ARRIVAL: (wiring.direct and link.longest_lag, past_plant),
        SENSOR: (wiring.sensors, sensing),
        HOLD: (rules.holds, ("plant", "actuator")),
        REST: (rules.rest is not None, ROLES),
        BOUNDS: (not has_plain_bounds(rules), ("actuator",)),
        EXACT_TIMING: (isinstance(link, ExactLink), ROLES),
        LIMITER: (rules.limiter, ("actuator",)),
        ACTUATORS: (is_split(wiring), ("plant", "controller", "channel")),
        SENSORS: (len(wiring.sensors) > 1 or is_slow, sensing),
    }


def is_split(wiring: Wiring) -> bool:
    """Whether a command is anything but the whole input vector, on a link of its own."""
    return not is_whole(wiring.columns) or wiring.medium is not None


def has_plain_bounds(rules: ActuatorRules) -> bool:
    return bool(np.isfinite(rules.upper).all() and (rules.lower == -rules.upper).all())


def fingerprint(table: dict[str, Any], needs: Needs, *, expiry_matters: bool = False) -> str:
    """Equal on two hosts whose linear algebra differs in the last bits.

    A scenario that an earlier format could state has the fingerprint that it had there, so that
    older nodes join its runs, and its stored sweeps resume.
    """
    actuator = dict(table["actuator"])
    if not expiry_matters or actuator.get("expired") == "drop" or actuator.get("idle") == "hold":
        actuator.pop("expired", None)
    table = table | {"format": 2, "actuator": actuator}
    table = table | {name: _without_names(table[name]) for name in _NAMING if name in table}
    for key in {"actuators", "sensors"} & table.keys():  # their order decides their random draws
        table[key] = [entries | {"name": name} for name, entries in table[key].items()]
    if not any(needs.values()) and table["actuator"]["timing"] == "ideal":
        controller = {key: value for key, value in table["controller"].items() if key != "lead"}
        table = {key: value for key, value in table.items() if key != "actuator"}
        table |= {"format": 1, "controller": controller}
    text = json.dumps(_coarse(table), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _without_names(entries: dict[str, Any]) -> dict[str, Any]:
    """Names change no number, and may come from a model that an older release read without them."""
    return {key: value for key, value in entries.items() if key not in _NAMES}


def _coarse(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _coarse(entry) for key, entry in value.items()}
    if isinstance(value, list) and isinstance(value[0], dict):
        return [_coarse(entry) for entry in value]
    if isinstance(value, list) and not isinstance(value[0], str):
        array = np.array(value, float)
        if not np.isfinite(array).all():
            return [_coarse(entry) for entry in array.ravel().tolist()]
        largest = float(abs(array).max()) or 1.0
        return [_coarse(largest), np.rint(array / largest * 1e9).astype(int).tolist()]
    return f"{value:.8e}" if isinstance(value, float) else value
