"""Chooses the stages that suit a loop, and works out their constants. chain.py runs them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lossyloop.controller.chain import Chain, Sender
from lossyloop.controller.estimation.kalman import Kalman, KalmanFilter
from lossyloop.controller.estimation.sensing import has_steady_gain
from lossyloop.controller.estimation.varying_gain import VaryingGain, varying_gain
from lossyloop.controller.kinds.catalogue import Kind
from lossyloop.controller.kinds.control import Planning
from lossyloop.controller.problem import Problem
from lossyloop.controller.qp.policy import Policy
from lossyloop.controller.riccati import lqr_gain, riccati
from lossyloop.controller.stages.estimators import (
    ONE_SENSOR,
    Estimator,
    LastMeasurement,
    Replay,
    WholeState,
    samplings,
)
from lossyloop.controller.stages.history import InputHistory, PromptInputHistory
from lossyloop.controller.stages.packets import LeadIn, Packetiser
from lossyloop.controller.stages.predictor import EarlyStartPredictor, Predictor
from lossyloop.controller.stages.rate import InputInForce
from lossyloop.controller.stages.slots import ByPriority, Contender, RoundRobin
from lossyloop.controller.stages.stage import PacketStage, Situation, Stage
from lossyloop.controller.stages.targets import FixedTarget, OutputError, Setpoints
from lossyloop.controller.stages.threshold import AboveThreshold
from lossyloop.controller.stages.triggers import UntilAcknowledged, WhenItMatters
from lossyloop.controller.stages.tube import Tube
from lossyloop.controller.stages.within_step import OnMeasurement, PhasePredictor
from lossyloop.controller.tracking.disturbance import DisturbanceFilter, disturbance_filter
from lossyloop.controller.wiring import Actuation, Wiring
from lossyloop.plant.model import Array
from lossyloop.plant.sensor import Sensor
from lossyloop.plant.timed import before_phase, over_phase

Stages = list[Stage[Any]]
PacketStages = list[PacketStage[Any]]

_RARE_AGE = 1e-3


@dataclass(frozen=True, eq=False)
class Design:
    wiring: Wiring
    kind: Kind
    problem: Problem
    packet_share: float | None  # None if it may send in every step
    noise_covariance: Array  # the plant's own. That of `problem` is the estimate's
    kalman: Kalman | None  # the steady filter. A gain that varies acts like it on slow motions

    def chain(self) -> Chain:
        """Each has a solver of its own, which starts cold."""
        control = self.kind.control(self.problem)
        senders = self._senders(self.wiring.lead + control.plan_length)
        stages: Stages = [
            *self._target(),
            *self._output_error(),
            *self._phase_predictor(),
            *self._predictor(),
            *self._tube(),
            *self._input_in_force(),
            Planning(control),
        ]
        estimator = self._estimator(max(sender.history.look_back for sender in senders))
        return Chain(self.wiring.lead, estimator, tuple(stages), senders, self._medium())

    def _senders(self, plan_length: int) -> tuple[Sender, ...]:
        senders = []
        for number, actuator in enumerate(self.wiring.actuators):
            stages: PacketStages = [
                *self._packet(actuator, plan_length),
                *self._trigger(actuator),
                *self._on_measurement(),
                *self._threshold(actuator),
            ]
            history = self._history(actuator, plan_length)
            senders.append(Sender(number, actuator.columns, history, tuple(stages)))
        return tuple(senders)

    def first_policy(self) -> tuple[Policy, bool]:
        """The policy at x0, before any disturbance is known, and whether its solver failed."""
        senders = self._senders(self.wiring.lead + 1)
        situation = Situation(
            0, 0, [each.open_step(each.start(1), 0) for each in senders], None, None
        )
        situation.estimates = situation.states = self.wiring.model.x0[None]
        if self._disturbance_filter:
            situation.disturbances = np.zeros((1, self._disturbance_filter.E.shape[1]))
        for stage in self._target() + self._input_in_force():
            stage.step(stage.start(1), situation)
        return self.kind.plan(self.problem, situation.states[0], situation.target)

    @cached_property
    def gain(self) -> Array:
        """K of the last step of the horizon, which is that of LQR unless Qf is the user's own."""
        plant = self.problem.plant
        return lqr_gain(plant.A, plant.B, self.problem.R, self.problem.Qf, self.problem.N)

    def _history(self, actuator: Actuation, plan_length: int) -> InputHistory:
        wiring = self.wiring
        # The filter goes back as far as the latest news of any link.
        oldest_news = max((sensing.oldest_news for sensing in wiring.sensors), default=0)
        latest_ack = max(each.link.longest_ack_lag for each in wiring.actuators)
        oldest_news += (latest_ack - actuator.link.longest_ack_lag) * wiring.late_plans
        sends_whole_horizon = self.kind.packetised and not self.kind.uses_drift
        earliest_end = plan_length - 1 if sends_whole_horizon else wiring.lead
        history_type = InputHistory if wiring.late_plans else PromptInputHistory
        return history_type(actuator.link, actuator.rules, plan_length, oldest_news, earliest_end)

    @property
    def _C(self) -> Array:
        rows = [sensing.sensor.C for sensing in self.wiring.sensors]
        return np.vstack(rows) if rows else np.eye(self.wiring.model.states)

    @property
    def _first_estimate(self) -> Array:
        sensors = self.wiring.sensors
        return sensors[0].first_estimate if sensors else self.wiring.model.x0

    @property
    def _kalman_gain(self) -> Array:
        if not self.wiring.sensors:
            return np.eye(self.wiring.model.states)
        assert self.kalman is not None
        return self.kalman.gain

    @cached_property
    def _disturbance_filter(self) -> DisturbanceFilter | None:
        reference = self.wiring.reference
        if reference is None or not reference.load_steps:
            return None
        return disturbance_filter(
            self.wiring.model, self._C, self._kalman_gain, reference.load_steps
        )

    def _estimator(self, look_back: int) -> Estimator[Any]:
        wiring, model = self.wiring, self.wiring.model
        sensors = [sensing.sensor for sensing in wiring.sensors]
        periods = [sensing.period for sensing in wiring.sensors]
        sampled, trigger = samplings(sensors, periods) or ONE_SENSOR, wiring.trigger or 0
        if wiring.direct:
            return LastMeasurement(self._C, self._first_estimate, sampled, trigger)
        if self._disturbance_filter:
            kalman = KalmanFilter(*self._disturbance_filter[:3])
        elif sensors:
            kalman = KalmanFilter(model, self._C, self._kalman_gain)
        else:
            return WholeState(model.x0)
        extra = kalman.model.states - model.states
        if phase := wiring.phase:
            B_before = before_phase(model, phase)
            kalman = replace(kalman, B_before=np.pad(B_before, ((0, extra), (0, 0))))
        start = np.pad(self._first_estimate, (0, extra))
        varying = self._varying_gain(sensors, periods)
        return Replay(kalman, start, model.states, look_back, sampled, trigger, varying)

    def _varying_gain(self, sensors: list[Sensor], periods: list[int]) -> VaryingGain | None:
        wiring = self.wiring
        if not sensors or has_steady_gain(periods):
            return None
        E, steps = None, 0.0
        if self._disturbance_filter and wiring.reference:
            E, steps = self._disturbance_filter.E, wiring.reference.load_steps or 0
        return varying_gain(wiring.model, self.noise_covariance, sensors, periods, E, steps)

    def _target(self) -> Stages:
        reference = self.wiring.reference
        if reference is None:
            is_needed = bool(self._tube() or self._input_in_force())
            is_zero = not self.wiring.has_rest and not is_needed
            return [] if is_zero else [FixedTarget(self.wiring.model.resting_point)]
        return [
            Setpoints(
                reference,
                disturbance_matrix=self._disturbance_filter.E if self._disturbance_filter else None,
                period=1 if self.kind.packetised else self.problem.interval,
                preview=self.problem.horizon if reference.preview else 0,
            )
        ]

    def _output_error(self) -> Stages:
        return [OutputError(self._C)] if self.wiring.direct and self._target() else []

    def _phase_predictor(self) -> Stages:
        phase = self.wiring.phase
        return [PhasePredictor(*over_phase(self.wiring.model, phase))] if phase else []

    def _predictor(self) -> Stages:
        wiring, lead = self.wiring, self.wiring.lead
        if not lead:
            return []
        model = replace(wiring.model, operating_point=None)
        shares = np.zeros((lead, model.inputs))
        for actuator in wiring.actuators:
            link = actuator.link
            within = np.cumsum(link.lag_chances)[np.minimum(np.arange(lead + 1), link.longest_lag)]
            shares[:, actuator.columns] = within[:-1, None] / (within[-1] or 1)
        # An early start is by LQR, which knows no rate limit.
        if self.kind.packetised and shares.any() and self.problem.max_change is None:
            return [EarlyStartPredictor(model, self.gain, shares)]
        return [Predictor(model)]

    def _tube(self) -> Stages:
        margins = self.problem.margins
        if margins is None or not margins.by_tube:
            return []
        A, B = self.wiring.model.A, self.wiring.model.B
        return [Tube(A, B, A - B @ self.gain)]

    def _input_in_force(self) -> Stages:
        return [] if self.problem.max_change is None else [InputInForce()]

    def _packet(self, actuator: Actuation, plan_length: int) -> PacketStages:
        wiring, model, rules = self.wiring, self.wiring.model, actuator.rules
        needs_bounds = bool(self._target() or model.limits) or not model.has_plain_bounds
        packetiser = Packetiser(rules, plan_length, needs_bounds)
        if wiring.direct:  # a real network may be late where its model is not
            return [replace(packetiser, on_arrival=rules.usable_lag > 0)]
        if wiring.late_plans:
            return [packetiser, LeadIn(rules.first_input, plan_length)]
        return [packetiser]

    def _trigger(self, actuator: Actuation) -> PacketStages:
        if self.wiring.direct:  # the user's law sends in every step
            return []
        if self.wiring.late_plans:
            return [UntilAcknowledged()]
        return [WhenItMatters(actuator.rules.holds)]

    def _on_measurement(self) -> PacketStages:
        return [] if self.wiring.trigger is None else [OnMeasurement()]

    @cached_property
    def _gap_weight_and_gain(self) -> tuple[Array, Array]:
        """R + B'PB, by which an input that is off its best value adds to the cost, and K."""
        problem = self.problem
        A, B, R = problem.plant.A, problem.plant.B, problem.R
        P = riccati(A, B, problem.Q, R, problem.N)
        if P is None:
            P = problem.Qf
        return R + B.T @ P @ B, lqr_gain(A, B, R, P, problem.N)

    def _gap_weight(self, actuator: Actuation) -> Array:
        return self._gap_weight_and_gain[0][np.ix_(actuator.inputs, actuator.inputs)]

    def _threshold(self, actuator: Actuation) -> PacketStages:
        problem, share = self.problem, self.packet_share
        if share is None:
            return []
        gap_weight, K = self._gap_weight(actuator), self._gap_weight_and_gain[1][actuator.inputs]
        # What one step's noise adds to a gap's cost. There are 1 / share steps between packets.
        growth = float(np.trace(K.T @ gap_weight @ K @ problem.noise.covariance))
        if growth <= 0:
            small_gap = 0.01 * problem.input_units[actuator.inputs]
            growth = float(small_gap**2 @ np.diag(gap_weight))
        ages = actuator.link.age_chances
        ages = ages[: np.searchsorted(ages.cumsum(), 1 - _RARE_AGE) + 1]
        return [AboveThreshold(share, gap_weight, ages, growth * (1 / share - 1))]

    def _medium(self) -> Stage[None] | None:
        medium = self.wiring.medium
        if medium is None:
            return None
        if medium.schedule == "round-robin":
            return RoundRobin(medium)
        contenders = tuple(
            Contender(
                gap_weight=self._gap_weight(each) * each.link.effective_losses.mean_delivery,
                age=max(each.link.lag_quantile(0.5), self.wiring.lead),
            )
            for each in self.wiring.actuators
        )
        return ByPriority(medium, contenders)
