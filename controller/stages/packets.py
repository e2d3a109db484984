"""The stages that turn a kind's decision into a packet."""

from dataclasses import dataclass

import numpy as np

from lossyloop.actuator.buffer import NO_OFFSETS, ActuatorRules, Packets
from lossyloop.controller.stages.stage import Situation, Stateless, Transmission, uniform
from lossyloop.plant.model import Array


@dataclass(frozen=True, eq=False)
class Packetiser(Stateless):
    """Adds the target's input, and fills each plan out with what the actuator applies after it."""

    actuator: ActuatorRules
    plan_length: int  # from the step of sending on
    needs_bounds: bool  # False where the kind itself keeps within them
    on_arrival: bool = False  # whether a command is for whichever step it arrives in

    def step(self, state: None, situation: Situation, own: Transmission) -> None:
        decision, target, lead = situation.decision, situation.target, situation.lead
        planned = decision.plans[:, :, own.inputs]
        paths, length, inputs = planned.shape
        plans: Array = np.zeros((paths, self.plan_length + 1, inputs))
        plans[:, lead : lead + length] = planned
        rest = None
        if target is not None:
            steady = target.input[:, own.inputs]
            plans += steady[:, None]
            rest = None if self.actuator.rest is None else self.actuator.bounded(steady)
        if self.needs_bounds:
            plans = self.actuator.bounded(plans)
        counts = own.part_of(decision.offset_counts)
        last = uniform(lead, paths)
        if length > 1:
            last = np.where(counts == NO_OFFSETS, length - 1, counts) + last
        if self.actuator.holds:
            places = np.minimum(np.arange(self.plan_length + 1), last[:, None])
            plans = np.take_along_axis(plans, places[:, :, None], axis=1)
        own.plans, own.last_places = plans, last
        own.packets = Packets(situation.now, plans[:, :-1], counts, rest, self.on_arrival)


@dataclass(slots=True, eq=False)
class LeadInState:
    plans: Array  # those of the step before, sent or not
    step: int = -1


@dataclass(frozen=True, eq=False)
class LeadIn:
    """With delay a packet may come early, so it must say what to do until its plan starts."""

    first_input: Array
    plan_length: int

    def start(self, paths: int) -> LeadInState:
        return LeadInState(np.tile(self.first_input, (paths, self.plan_length + 1, 1)))

    def step(self, state: LeadInState, situation: Situation, own: Transmission) -> None:
        plans, early, lead = own.plans, situation.early_inputs, situation.lead
        places = np.arange(self.plan_length + 1) + (situation.now - state.step)
        previous = state.plans[:, np.minimum(places, self.plan_length)]
        plans[:, :lead] = previous[:, :lead] if early is None else early[:, :, own.inputs]
        state.plans, state.step = plans, situation.now
        own.changed = np.asarray((plans != previous).any(axis=(1, 2)))
        counts = np.maximum(own.packets.offset_counts, 0) + lead
        own.packets = own.packets._replace(offset_counts=counts)
