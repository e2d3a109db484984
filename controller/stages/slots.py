"""The stages that give the slots of a shared medium to some of a step's packets."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lossyloop.channel.medium import Medium
from lossyloop.controller.stages.stage import Situation, Stateless, Transmission, uniform
from lossyloop.plant.model import Array

_ROUNDING = 1e-9  # of an input. Saturated ones would otherwise win their slots by rounding alone


@dataclass(frozen=True, eq=False)
class RoundRobin(Stateless):
    """Each actuator has its slots by the step's number, whether or not it uses them."""

    medium: Medium

    def step(self, state: None, situation: Situation) -> None:
        outgoing = situation.outgoing
        for number in self.medium.turns(situation.now, len(outgoing))[self.medium.slots :]:
            outgoing[number].sent = uniform(False, len(situation.states))


class Contender(NamedTuple):
    """What the value of one actuator's packets depends on."""

    gap_weight: Array  # its block of R + B'PB, times its link's delivery
    age: int  # of a packet, when its first input usually takes effect


@dataclass(frozen=True, eq=False)
class ByPriority(Stateless):
    """The slots go to the packets that lower the expected cost most.

    That is by p g'(R + B'PB)g, for the delivery p and the gap g between a packet's first input and
    what the actuator would play without it. Equal values take turns.
    """

    medium: Medium
    contenders: tuple[Contender, ...]

    def step(self, state: None, situation: Situation) -> None:
        outgoing = situation.outgoing
        turns = self.medium.turns(situation.now, len(outgoing))
        values = [_value(situation, outgoing[each], self.contenders[each]) for each in turns]
        winners = turns[np.argsort(-np.array(values), axis=0, kind="stable")[: self.medium.slots]]
        for number, own in enumerate(outgoing):
            own.sent = own.sent & (winners == number).any(axis=0)


def _value(situation: Situation, own: Transmission, contender: Contender) -> Array:
    step = situation.now + contender.age
    without = own.history.expected_inputs(own.heard, step, step + 1)[:, 0]
    planned = own.plans[:, situation.lead]
    steady = 0.0 if situation.target is None else situation.target.input[:, own.inputs]
    gaps = planned - without
    gaps[abs(gaps) <= _ROUNDING * (abs(planned) + np.abs(steady))] = 0.0
    return np.where(own.sent, np.vecdot(gaps @ contender.gap_weight, gaps), -np.inf)
