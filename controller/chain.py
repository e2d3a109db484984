"""The controller as a chain of stages, each of which serves every kind.

    measurements, ACKs -> estimator -> less the target -> predictor -> kind -> trigger -> packet

Paths are on axis 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lossyloop.actuator.buffer import NO_OFFSETS, ActuatorRules, Mask, Packets
from lossyloop.controller.direct import LastMeasurement
from lossyloop.controller.estimation.estimators import Estimator
from lossyloop.controller.estimation.predictor import Predictor
from lossyloop.controller.estimation.tube import Tube
from lossyloop.controller.kinds.control import Control, Decision, Situation
from lossyloop.controller.ledger import Ledger
from lossyloop.controller.targets import Target
from lossyloop.controller.triggers import Proposal, Trigger
from lossyloop.plant.model import Array, LinearPlant


class Outcome(NamedTuple):
    packets: Packets
    sent: Mask
    estimates: Array  # of the present state
    commands: Array  # the first input of each new plan
    decision: Decision


@dataclass(eq=False)
class Chain:
    model: LinearPlant
    ledger: Ledger
    estimator: Estimator
    predictor: Predictor
    target: Target
    control: Control
    trigger: Trigger
    actuator: ActuatorRules
    late_plans: bool = False  # whether a packet may be used after its own step
    tube: Tube | None = None
    on_arrival: bool = False  # whether a command is for whichever step it arrives in

    def __post_init__(self) -> None:
        self._lead = self.predictor.lead
        length = self._lead + self.control.plan_length
        self._previous: Array = np.tile(
            self.actuator.first_input, (len(self.ledger.heard), length + 1, 1)
        )
        self._previous_step = -1
        self._has_plain_bounds = self.model.has_plain_bounds and self.model.limits is None

    def decide(self, step: int, retired: Mask | None = None) -> Outcome:
        """After the estimator and the ledger have been told what has arrived."""
        self.ledger.open_step(step)
        start = step + self._lead
        first = self.estimator.oldest_input_needed(step, self.ledger.settled)
        inputs = self._expected_inputs(first, start)
        estimates = self.estimator.estimate(step, first, inputs)
        aim = self.target.aim(start, estimates)
        estimates = estimates[:, : self.model.states]  # without any load
        deviation, early = self.predictor.predict(estimates, inputs[:, step - first :], aim)
        if self.tube and aim:
            aim = aim._replace(stray=self.tube.stray(step, deviation, aim))
        situation = Situation(start, deviation, self.ledger, self.late_plans, aim, retired=retired)
        if isinstance(self.estimator, LastMeasurement):
            situation.outputs = self.estimator.outputs(aim)
            situation.measured_at = self.estimator.measured_at
        decision = self.control.decide(situation)
        if self.tube and aim:
            self.tube.expect(step, deviation, aim, decision.plans[:, 0])
        if decision.departs is not None:
            self.predictor.follows_lqr = ~decision.departs
        proposal = self._propose(step, situation, decision, early)
        sent = self.trigger.worth_sending(proposal)
        packets = self._record(proposal, sent)
        return Outcome(packets, sent, estimates, proposal.plans[:, self._lead], decision)

    def _expected_inputs(self, first: int, end: int) -> Array:
        return self.ledger.expected_inputs(first, end) if first < end else self._previous[:, :0]

    def _propose(
        self, step: int, situation: Situation, decision: Decision, early: Array | None
    ) -> Proposal:
        previous = self._previous
        plans: Array = np.zeros(previous.shape)
        plans[:, self._lead : self._lead + decision.plans.shape[1]] = decision.plans
        if situation.aim is not None:
            plans += situation.aim.input[:, None]
        if situation.aim is not None or not self._has_plain_bounds:
            plans = self.actuator.bounded(plans)
        if self.actuator.holds:
            plans = self._held_at_the_end(plans, decision)
        if self.late_plans:
            places = np.arange(plans.shape[1]) + (step - self._previous_step)
            previous = previous[:, np.minimum(places, plans.shape[1] - 1)]
            # A packet may come early, so it must say what to do until its plan starts.
            plans[:, : self._lead] = previous[:, : self._lead] if early is None else early
        self._previous, self._previous_step = plans, step
        return Proposal(step, plans, previous, decision, situation)

    def _held_at_the_end(self, plans: Array, decision: Decision) -> Array:
        counts = decision.offset_counts
        counts = np.where(counts == NO_OFFSETS, decision.plans.shape[1] - 1, counts)
        places = np.minimum(np.arange(plans.shape[1]), self._lead + counts[:, None])
        return np.take_along_axis(plans, places[:, :, None], axis=1)

    def _record(self, proposal: Proposal, sent: Mask) -> Packets:
        aim, counts = proposal.situation.aim, proposal.decision.offset_counts
        has_tail = self.actuator.holds or aim is not None
        self.ledger.record(proposal.step, proposal.plans, sent, has_tail=has_tail)
        if self.late_plans and not self.on_arrival:
            counts = np.maximum(counts, 0) + self._lead
        rest = None
        if aim is not None and self.actuator.rest is not None:
            rest = self.actuator.bounded(aim.input)
        return Packets(proposal.step, proposal.plans[:, :-1], counts, rest, self.on_arrival)
