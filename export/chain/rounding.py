"""The Python chain with its numbers rounded to float32 where the C rounds them. No compiler runs.

The sums within a stage, and a QP's constants, keep their double precision. So do the states of a
law and of the filter, which the C sums with compensation.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lossyloop.actuator.buffer import Mask
from lossyloop.controller.chain import Chain, ChainState, Sender
from lossyloop.controller.estimation.kalman import KalmanFilter
from lossyloop.controller.kinds.control import Planning
from lossyloop.controller.kinds.linear import LawControl, LinearLaw
from lossyloop.controller.stages.estimators import Replay
from lossyloop.controller.stages.packets import Packetiser
from lossyloop.controller.stages.stage import Situation, Stage, Stateless, Transmission
from lossyloop.plant.model import Array
from lossyloop.plant.sensor import Readings


def rounded(values: Array, origin: Array | float = 0.0) -> Array:
    """As a float32 that counts from the origin."""
    with np.errstate(over="ignore"):
        return np.asarray((values - origin).astype(np.float32).astype(np.float64) + origin)


def rounded_law(law: LinearLaw) -> LinearLaw:
    A = rounded(law.A, np.eye(len(law.A)))
    return replace(law, A=A, B=rounded(law.B), C=rounded(law.C), D=rounded(law.D))


def rounded_chain(chain: Chain) -> Chain:
    estimator = chain.estimator
    if isinstance(estimator, Replay):
        estimator = replace(estimator, kalman=_rounded_filter(estimator.kalman))
    stages = tuple(map(_rounded_stage, chain.stages))
    senders = tuple(map(_rounding_sender, chain.senders))
    return _RoundingChain(chain.lead, estimator, stages, senders, chain.medium)


class _RoundingChain(Chain):
    def measure(self, state: ChainState, sensor: int, readings: Readings, arrived: Mask) -> None:
        super().measure(state, sensor, readings._replace(values=rounded(readings.values)), arrived)


@dataclass(frozen=True, eq=False)
class _RoundPlans(Stateless):
    def step(self, state: None, situation: Situation, own: Transmission) -> None:
        own.plans[:] = rounded(own.plans)  # the packets are a view of them


def _rounded_filter(kalman: KalmanFilter) -> KalmanFilter:
    model = kalman.model
    model = replace(model, A=rounded(model.A, np.eye(model.states)), B=rounded(model.B))
    return replace(kalman, model=model, C=rounded(kalman.C), gain=rounded(kalman.gain))


def _rounded_stage(stage: Stage[Any]) -> Stage[Any]:
    if isinstance(stage, Planning) and isinstance(stage.control, LawControl):
        return Planning(replace(stage.control, law=rounded_law(stage.control.law)))
    return stage


def _rounding_sender(sender: Sender) -> Sender:
    packetiser, *others = sender.stages
    assert isinstance(packetiser, Packetiser)
    return replace(sender, stages=(packetiser, _RoundPlans(), *others))
