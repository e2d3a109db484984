"""An event trigger whose threshold adapts, so that it sends in a given share of the steps.

An input that is off its best value by g adds g'(R + B'PB)g to the cost. A packet's *value* is
that of the gap between its plan and what the actuator would play without it, each step weighted
by the chance that this packet is the one in force there. So a buffer that is about to run dry is
refreshed, and the sooner the poorer the link.
"""

from dataclasses import dataclass

import numpy as np

from lossyloop.controller.stages.stage import Situation, Transmission
from lossyloop.plant.model import Array

# The threshold's logarithm moves by a rate for each packet over or under the share. The rate starts
# high, to mend a poor first threshold soon, and falls to this, since a restless one costs more.
_LEAST_RATE = 0.05
_RANGE = np.log(1e4)  # of the threshold about its first value, where nothing else holds it


@dataclass(slots=True, eq=False)
class ThresholdState:
    level: Array  # the logarithm of each path's threshold over the first one
    steps: int = 0


@dataclass(frozen=True, eq=False)
class AboveThreshold:
    """Of the packets that the trigger before it would send, it keeps the most valuable."""

    share: float
    gap_weight: Array  # the actuator's block of R + B'PB
    age_weights: Array  # of each step of a packet, from its own on
    first_threshold: float

    def start(self, paths: int) -> ThresholdState:
        return ThresholdState(np.zeros(paths))

    def step(self, state: ThresholdState, situation: Situation, own: Transmission) -> None:
        is_above = self._value(situation.now, own) > self.first_threshold * np.exp(state.level)
        urgent = situation.decision.urgent
        own.sent = own.sent & (is_above if urgent is None else is_above | urgent)
        # No threshold would have held an urgent packet back, so those must not raise it for ever.
        counted = own.sent & (is_above | (state.level < _RANGE))
        state.steps += 1
        rate = max(_LEAST_RATE, 1 / np.sqrt(state.steps + 3))
        state.level = np.maximum(state.level + rate * (counted - self.share), -_RANGE)

    def _value(self, now: int, own: Transmission) -> Array:
        weights = self.age_weights[: own.plans.shape[1]]
        first = int(np.argmax(weights > 0))
        without = own.history.expected_inputs(own.heard, now + first, now + len(weights))
        gaps = own.plans[:, first : len(weights)] - without
        costs = np.vecdot(gaps @ self.gap_weight, gaps)
        return np.asarray(np.vecdot(costs, weights[first:]))
