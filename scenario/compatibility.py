"""What a scenario needs of its nodes, and the fingerprint by which they recognise it."""

import hashlib
import json
from typing import Any

import numpy as np

from lossyloop.channel.exact import ExactLink
from lossyloop.channel.link import LinkModel
from lossyloop.controller.wiring import Wiring
from lossyloop.protocol.features import (
    BOUNDS,
    EXACT_TIMING,
    HOLD,
    LATE_PLANS,
    LIMITER,
    ON_ARRIVAL,
    REST,
    SENSOR,
    Needs,
)
from lossyloop.protocol.messages import ROLES

_NAMING = ("plant", "sensor")
_NAMES = ("states", "inputs", "outputs")


def needed_features(wiring: Wiring, link: LinkModel) -> Needs:
    past_plant = ("controller", "channel", "actuator")
    wanted = {  # each feature: whether the scenario needs it, and of which roles
        LATE_PLANS: (wiring.late_plans or link.longest_lag, past_plant),
        ON_ARRIVAL: (wiring.direct and link.longest_lag, past_plant),
        SENSOR: (wiring.sensing, ("plant", "controller")),
        HOLD: (wiring.actuator.holds, ("plant", "actuator")),
        REST: (wiring.actuator.rest is not None, ROLES),
        BOUNDS: (not wiring.model.has_plain_bounds, ("actuator",)),
        EXACT_TIMING: (isinstance(link, ExactLink), ROLES),
        LIMITER: (wiring.actuator.limiter, ("actuator",)),
    }
    return {
        role: [name for name, (is_needed, roles) in wanted.items() if is_needed and role in roles]
        for role in ROLES
    }


def fingerprint(table: dict[str, Any], needs: Needs, *, expiry_matters: bool = False) -> str:
    """Equal on two hosts whose linear algebra differs in the last bits.

    A scenario that an earlier format could state has the fingerprint that it had there, so that
    older nodes join its runs, and its stored sweeps resume.
    """
    actuator = dict(table["actuator"])
    if not expiry_matters or actuator["expired"] == "drop" or actuator["idle"] == "hold":
        del actuator["expired"]
    table = table | {"format": 2, "actuator": actuator}
    table = table | {name: _without_names(table[name]) for name in _NAMING if name in table}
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
