"""What a node can do beyond the bare protocol, and whether two hellos belong to one run."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from lossyloop.protocol.messages import Hello
from lossyloop.protocol.ring import NodeId

LATE_PLANS = "late-plans"
SENSOR = "sensor"
HOLD = "hold"
REST = "rest"
BOUNDS = "bounds"
ON_ARRIVAL = "on-arrival"
DATAGRAMS = "datagrams"
EXACT_TIMING = "exact-timing"
LIMITER = "limiter"
ACTUATORS = "actuators"
SENSORS = "sensors"

FEATURES = (
    *(LATE_PLANS, SENSOR, HOLD, REST, BOUNDS, ON_ARRIVAL, DATAGRAMS, EXACT_TIMING, LIMITER),
    *(ACTUATORS, SENSORS),
)

Needs = Mapping[str, Sequence[str]]  # the features that a scenario asks of each node, by its key


class Peer(NamedTuple):
    """A neighbour, as a node expects it."""

    node: NodeId
    greeting: Hello  # what it is told
    needs: Sequence[str] = ()  # the features that it must list


def mismatch(peer: Peer, theirs: Hello, address: str) -> str | None:
    """Why the node that says `theirs` cannot be that peer, and the mend."""
    ours = peer.greeting
    if theirs.role != peer.node.role:
        return f"{address} is for the {peer.node}, not for {theirs.role!r}."
    if ours.name and theirs.name not in (None, ours.name):
        return (
            f"{address} is for the link of {ours.name}, not for that of {theirs.name!r}. "
            "Check the addresses, and --name."
        )
    if reason := _lacking_feature(peer, theirs) or _other_scenario(peer, theirs):
        return reason
    if theirs.run not in (None, ours.run):
        return (
            f"run {theirs.run!r} is not the {ours.role}'s run {ours.run!r}. "
            "Give every node the same --run-id."
        )
    if theirs.realtime not in (None, ours.realtime):
        return "one node runs in real time and one does not. Give --realtime to all or none."
    if theirs.transport not in (None, ours.transport or "tcp"):
        return "one node uses UDP and one does not. Give every node the same --transport."
    if ours.token is not None and not _offers_datagrams(ours, theirs):
        return (
            f"the run uses UDP, but this {theirs.role} does not list the feature {DATAGRAMS} "
            "in its hello, with a token and, where there are keys, a key. Upgrade it, or leave "
            "out --transport udp."
        )
    return None


def _lacking_feature(peer: Peer, theirs: Hello) -> str | None:
    lacking = set(peer.needs) - set(theirs.features or ())
    if not lacking:
        return None
    mend = "use a simpler scenario"
    if EXACT_TIMING in lacking and not lacking & {ACTUATORS, SENSORS}:
        lacking = {EXACT_TIMING}
        mend = 'round the delays with actuator.timing = "ideal" or format = 2'
    return (
        f"the scenario needs the feature {' and '.join(sorted(lacking))}, which this "
        f"{theirs.role} does not list in its hello. Upgrade it, or {mend}."
    )


def _other_scenario(peer: Peer, theirs: Hello) -> str | None:
    ours = peer.greeting
    our_scenario, their_scenario = ours.scenario or ours.loop, theirs.scenario or theirs.loop
    if their_scenario in (None, our_scenario):
        return None
    if ours.loop and theirs.scenario and theirs.role == "actuator":
        return _other_settings(peer, theirs)
    if theirs.loop and ours.scenario and ours.role == "actuator":
        return None  # its neighbours judge it
    return (
        f"scenario {their_scenario!r} is not the {ours.role}'s scenario {our_scenario!r}. "
        "Give every node the same file and the same --set."
    )


def _other_settings(peer: Peer, theirs: Hello) -> str | None:
    """An actuator that knows only one link has a scenario of its own, which must make it alike."""
    ours, their_settings = _settings(peer.greeting), _settings(theirs)
    if LATE_PLANS not in peer.needs:
        del ours["usable_lag"]
    if ours["phase"] is None and ours["rate_max"] is None:
        del ours["dt"]
    for key, value in ours.items():
        if not _is_close(value, their_settings[key]):
            return (
                f"this actuator's own scenario gives {key} = {their_settings[key]}, but the "
                f"{peer.node} has {value}. Give it a scenario with that actuator's inputs and keys."
            )
    return None


def _settings(hello: Hello) -> dict[str, Any]:
    """What decides how an actuator acts, with the defaults filled in."""
    u_max = hello.u_max or []
    return {
        "u_max": u_max,
        "u_min": hello.u_min or [-bound for bound in u_max],
        "rest": hello.rest or [0.0] * len(u_max),
        "hold": bool(hello.hold),
        "usable_lag": hello.usable_lag or 0,
        "phase": hello.phase,
        "rate_max": hello.rate_max,
        "resolution": hello.resolution,
        "dt": hello.dt,
    }


def _is_close(ours: Any, theirs: Any) -> bool:
    if ours is None or theirs is None:
        return ours is theirs
    if isinstance(ours, list):
        return len(ours) == len(theirs) and all(map(_is_close, ours, theirs))
    return math.isclose(ours, theirs, rel_tol=1e-8)


def _offers_datagrams(ours: Hello, theirs: Hello) -> bool:
    has_key = theirs.key is not None or ours.key is None
    return DATAGRAMS in (theirs.features or ()) and theirs.token is not None and has_key
