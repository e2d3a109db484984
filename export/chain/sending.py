"""The constants of the input history, the packets, the threshold and the medium."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lossyloop.actuator.buffer import Steps
from lossyloop.controller.chain import Sender
from lossyloop.controller.stages.history import InputHistory
from lossyloop.controller.stages.packets import Packetiser
from lossyloop.controller.stages.slots import ByPriority, RoundRobin
from lossyloop.controller.stages.threshold import AboveThreshold
from lossyloop.export.chain.stages import stage_of
from lossyloop.export.parts import Job, Part, Structs
from lossyloop.plant.inputs import joined
from lossyloop.plant.model import Array
from lossyloop.protocol.messages import ACK_WINDOW

_SPARE_STEPS = 3  # by which a sample or an ACK may be later than any that the links bring
_LEAST_ACK_RUN, _NEVER = 16, 1e-12


def sending_part(job: Job) -> Part:
    wiring, senders = job.scenario.wiring, job.chain.senders
    histories = [sender.history for sender in senders]
    longest_lag = max(history.link.longest_lag for history in histories)
    oldest_news = max((sensing.oldest_news for sensing in wiring.sensors), default=0)
    width = max(len(actuator.inputs) for actuator in wiring.actuators)
    links = [
        _link(job, sender, np.resize(actuator.inputs, width), longest_lag)
        for sender, actuator in zip(senders, wiring.actuators, strict=True)
    ]
    patience = max(link["patience"] for link in links)
    first_inputs = [history.actuator.first_input for history in histories]
    part = Part(
        macros={
            "LL_KEEPS_HISTORY": not wiring.direct or isinstance(job.chain.medium, ByPriority),
            "LL_LATE_PLANS": wiring.late_plans,
            "LL_LIMITERS": any(link["has_limiter"] for link in links),
            "LL_LONGEST_LAG": longest_lag,
            "LL_LOOK_BACK": max(patience, oldest_news) + _SPARE_STEPS,
            # Only a packet whose ACK is still awaited is kept.
            "LL_PLAN_RING": 1 + max(link["patience"] + link["longest_lag"] for link in links),
        },
        arrays={
            "ll_links": Structs("ll_link", links),
            "ll_input_lower": wiring.model.u_min,
            "ll_input_upper": wiring.model.u_max,
            "ll_first_input": joined(first_inputs, wiring.columns),
        },
    )
    return part | _threshold_part(senders, width) | _medium_part(job.chain.medium, width)


def _link(job: Job, sender: Sender, inputs: Steps, longest_lag: int) -> dict[str, Any]:
    history, packetiser = sender.history, stage_of(Packetiser, sender.stages)
    assert packetiser is not None
    link = history.link
    not_arrived = 1 - history.arrived_within[np.minimum(range(longest_lag + 1), link.longest_lag)]
    return {
        "inputs": inputs,
        "has_limiter": history.actuator.limiter is not None,
        "has_rest": history.actuator.rest is not None,
        "on_arrival": packetiser.on_arrival,
        "patience": _patience(job, history),
        "shortest_lag": link.shortest_lag,
        "longest_lag": link.longest_lag,
        "not_arrived": np.where(not_arrived > 1e-12, not_arrived, 0.0),
    }


def _patience(job: Job, history: InputHistory) -> int:
    """The steps after which a packet that no ACK has told of is taken to be lost.

    A plan is kept for each. In float, which is for small parts, it spares the RAM for a run of
    lost ACKs that would all but never occur.
    """
    if job.precision == "double":
        return history.patience
    runs = range(_LEAST_ACK_RUN, ACK_WINDOW)
    rare = (run for run in runs if (1 - history.link.ack_delivery) ** run < _NEVER)
    return history.patience - ACK_WINDOW + next(rare, ACK_WINDOW)


def _threshold_part(senders: Sequence[Sender], width: int) -> Part:
    found = (stage_of(AboveThreshold, sender.stages) for sender in senders)
    stages = [stage for stage in found if stage]
    if not stages:
        return Part({"LL_THRESHOLD": False})
    places = senders[0].history.plan_length + 1
    weights = [stage.age_weights[:places] for stage in stages]
    ages = max(map(len, weights))
    return Part(
        macros={"LL_THRESHOLD": True, "LL_WEIGHTED_AGES": ages},
        arrays={
            "ll_packet_shares": np.array([stage.share for stage in stages]),
            "ll_first_thresholds": np.array([stage.first_threshold for stage in stages]),
            "ll_age_weights": np.array([np.pad(each, (0, ages - len(each))) for each in weights]),
            "ll_threshold_gap_weights": _padded([stage.gap_weight for stage in stages], width),
        },
    )


def _medium_part(stage: object, width: int) -> Part:
    slots = stage.medium.slots if isinstance(stage, RoundRobin | ByPriority) else 0
    part = Part({"LL_SLOTS": slots, "LL_BY_PRIORITY": isinstance(stage, ByPriority)})
    if not isinstance(stage, ByPriority):
        return part
    weights, ages = zip(*stage.contenders, strict=True)
    arrays = {"ll_priority_weights": _padded(weights, width), "ll_priority_ages": np.array(ages)}
    return part | Part(arrays=arrays)


def _padded(matrices: Sequence[Array], width: int) -> Array:
    """A row for each square matrix, filled out with zeros to that width."""
    return np.array([np.pad(matrix, (0, width - len(matrix))).ravel() for matrix in matrices])
