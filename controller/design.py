"""Chooses the stages that suit a loop, and works out their constants. chain.py runs them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lossyloop.controller.chain import Chain
from lossyloop.controller.estimation.kalman import KalmanFilter
from lossyloop.controller.kinds.catalogue import Kind
from lossyloop.controller.kinds.control import Planning
from lossyloop.controller.problem import Problem
from lossyloop.controller.qp.policy import Policy
from lossyloop.controller.riccati import lqr_gain, riccati
from lossyloop.controller.stages.estimators import Estimator, LastMeasurement, Replay, WholeState
from lossyloop.controller.stages.history import InputHistory, PromptInputHistory
from lossyloop.controller.stages.packets import LeadIn, Packetiser
from lossyloop.controller.stages.predictor import EarlyStartPredictor, Predictor
from lossyloop.controller.stages.rate import InputInForce
from lossyloop.controller.stages.stage import Situation, Stage, uniform
from lossyloop.controller.stages.targets import FixedTarget, OutputError, Setpoints
from lossyloop.controller.stages.threshold import AboveThreshold
from lossyloop.controller.stages.triggers import UntilAcknowledged, WhenItMatters
from lossyloop.controller.stages.tube import Tube
from lossyloop.controller.stages.within_step import OnMeasurement, PhasePredictor
from lossyloop.controller.tracking.disturbance import DisturbanceFilter, disturbance_filter
from lossyloop.controller.wiring import Wiring
from lossyloop.plant.model import Array
from lossyloop.plant.timed import before_phase, over_phase

Stages = list[Stage[Any]]

_RARE_AGE = 1e-3


@dataclass(frozen=True, eq=False)
class Design:
    wiring: Wiring
    kind: Kind
    problem: Problem
    packet_share: float | None = None  # None if it may send in every step

    def chain(self) -> Chain:
        """Each has a solver of its own, which starts cold."""
        control = self.kind.control(self.problem)
        history = self._history(self.wiring.lead + control.plan_length)
        stages: Stages = [
            *self._target(),
            *self._output_error(),
            *self._phase_predictor(),
            *self._predictor(),
            *self._tube(),
            *self._input_in_force(),
            Planning(control),
            *self._packet(history.plan_length),
            *self._trigger(),
            *self._on_measurement(),
            *self._threshold(),
        ]
        return Chain(self.wiring.lead, history, self._estimator(history), tuple(stages))

    def first_policy(self) -> tuple[Policy, bool]:
        """The policy at x0, before any disturbance is known, and whether its solver failed."""
        history = InputHistory(self.wiring.link, self.wiring.actuator, 1)
        situation = Situation(0, 0, history, history.start(1), None, None, uniform(True, 1))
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

    def _history(self, plan_length: int) -> InputHistory:
        wiring = self.wiring
        oldest_news = wiring.sensing.oldest_news if wiring.sensing else 0
        sends_whole_horizon = self.kind.packetised and not self.kind.uses_drift
        earliest_end = plan_length - 1 if sends_whole_horizon else wiring.lead
        history_type = InputHistory if wiring.late_plans else PromptInputHistory
        return history_type(wiring.link, wiring.actuator, plan_length, oldest_news, earliest_end)

    @property
    def _C(self) -> Array:
        sensing = self.wiring.sensing
        return sensing.sensor.C if sensing else np.eye(self.wiring.model.states)

    @property
    def _first_estimate(self) -> Array:
        sensing = self.wiring.sensing
        return sensing.first_estimate if sensing else self.wiring.model.x0

    @property
    def _kalman_gain(self) -> Array:
        sensing = self.wiring.sensing
        if sensing is None:
            return np.eye(self.wiring.model.states)
        assert sensing.kalman is not None
        return sensing.kalman.gain

    @cached_property
    def _disturbance_filter(self) -> DisturbanceFilter | None:
        reference = self.wiring.reference
        if reference is None or not reference.load_steps:
            return None
        return disturbance_filter(
            self.wiring.model, self._C, self._kalman_gain, reference.load_steps
        )

    def _estimator(self, history: InputHistory) -> Estimator[Any]:
        model = self.wiring.model
        if self.wiring.direct:
            return LastMeasurement(self._C, self._first_estimate)
        if self._disturbance_filter:
            kalman = KalmanFilter(*self._disturbance_filter[:3])
        elif self.wiring.sensing:
            kalman = KalmanFilter(model, self._C, self._kalman_gain)
        else:
            return WholeState(model.x0)
        extra = kalman.model.states - model.states
        if phase := self.wiring.link.phase:
            B_before = before_phase(model, phase)
            kalman = replace(kalman, B_before=np.pad(B_before, ((0, extra), (0, 0))))
        start = np.pad(self._first_estimate, (0, extra))
        return Replay(kalman, start, model.states, history.look_back)

    def _target(self) -> Stages:
        reference = self.wiring.reference
        if reference is None:
            is_needed = bool(self._tube() or self._input_in_force())
            is_zero = self.wiring.actuator.rest is None and not is_needed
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
        phase = self.wiring.link.phase
        return [PhasePredictor(*over_phase(self.wiring.model, phase))] if phase else []

    def _predictor(self) -> Stages:
        lead, link = self.wiring.lead, self.wiring.link
        if not lead:
            return []
        model = replace(self.wiring.model, operating_point=None)
        within = np.cumsum(link.lag_chances)[np.minimum(np.arange(lead + 1), link.longest_lag)]
        # An early start is by LQR, which knows no rate limit.
        if self.kind.packetised and within[:-1].any() and self.problem.max_change is None:
            return [EarlyStartPredictor(model, self.wiring.actuator, self.gain, within)]
        return [Predictor(model)]

    def _tube(self) -> Stages:
        margins = self.problem.margins
        if margins is None or not margins.by_tube:
            return []
        A, B = self.wiring.model.A, self.wiring.model.B
        return [Tube(A, B, A - B @ self.gain)]

    def _input_in_force(self) -> Stages:
        return [] if self.problem.max_change is None else [InputInForce()]

    def _packet(self, plan_length: int) -> Stages:
        wiring, model = self.wiring, self.wiring.model
        needs_bounds = bool(self._target() or model.limits) or not model.has_plain_bounds
        packetiser = Packetiser(wiring.actuator, plan_length, needs_bounds)
        if wiring.direct:  # a real network may be late where its model is not
            return [replace(packetiser, on_arrival=wiring.actuator.usable_lag > 0)]
        if wiring.late_plans:
            return [packetiser, LeadIn(wiring.actuator.first_input, plan_length)]
        return [packetiser]

    def _trigger(self) -> Stages:
        if self.wiring.direct:  # the user's law sends in every step
            return []
        if self.wiring.late_plans:
            return [UntilAcknowledged()]
        return [WhenItMatters(self.wiring.actuator.holds)]

    def _on_measurement(self) -> Stages:
        sensing = self.wiring.sensing
        return [OnMeasurement()] if sensing and sensing.triggers else []

    def _threshold(self) -> Stages:
        problem, share = self.problem, self.packet_share
        if share is None:
            return []
        A, B, R = problem.plant.A, problem.plant.B, problem.R
        P = riccati(A, B, problem.Q, R, problem.N)
        if P is None:
            P = problem.Qf
        K = lqr_gain(A, B, R, P, problem.N)
        gap_weight = R + B.T @ P @ B
        # What one step's noise adds to a gap's cost. There are 1 / share steps between packets.
        growth = float(np.trace(K.T @ gap_weight @ K @ problem.noise.covariance))
        if growth <= 0:
            small_gap = 0.01 * problem.input_units
            growth = float(small_gap**2 @ np.diag(gap_weight))
        ages = self.wiring.link.age_chances
        ages = ages[: np.searchsorted(ages.cumsum(), 1 - _RARE_AGE) + 1]
        return [AboveThreshold(share, gap_weight, ages, growth * (1 / share - 1))]
