"""What the controller knows of the loop around it, and the chain of stages that suits it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lossyloop.actuator.buffer import ActuatorRules
from lossyloop.channel.link import LinkModel
from lossyloop.controller.chain import Chain
from lossyloop.controller.direct import EveryStep, LastMeasurement
from lossyloop.controller.estimation.estimators import Estimator, KalmanFilter, WholeState
from lossyloop.controller.estimation.predictor import Predictor
from lossyloop.controller.estimation.sensing import Sensing
from lossyloop.controller.estimation.tube import Tube
from lossyloop.controller.kinds.control import Control
from lossyloop.controller.ledger import Ledger
from lossyloop.controller.pricing import Tariff, WhenWorthThePrice
from lossyloop.controller.targets import Aim, Fixed, Origin, Setpoints, Target
from lossyloop.controller.tracking.load import LoadFilter, load_filter
from lossyloop.controller.tracking.reference import Reference
from lossyloop.controller.triggers import Trigger, UntilAcknowledged, WhenItMatters
from lossyloop.plant.model import Array, LinearPlant


class Pace(NamedTuple):
    """What the other stages must know of a kind."""

    interval: int = 1  # steps for which it keeps to one plan, and so to one target
    horizon: int = 0  # steps of the schedule that it can use
    early_gain: Array | None = None  # for a packet that comes before its plan starts
    tube_gain: Array | None = None  # where limits are kept by a `Tube`
    tariff: Tariff | None = None  # where only a share of the steps may send


@dataclass(frozen=True, eq=False)
class Wiring:
    model: LinearPlant
    link: LinkModel  # the one designed for, which need not be the real one
    actuator: ActuatorRules
    sensing: Sensing | None = None  # None if the plant sends its state
    lead: int = 0
    reference: Reference | None = None
    direct: bool = False  # the law takes the last measurement, and its values act on arrival

    @property
    def late_plans(self) -> bool:
        """Whether a packet may be used after its own step."""
        return bool(self.lead or self.link.longest_lag)

    def chain(self, control: Control, paths: int, pace: Pace) -> Chain:
        ledger = Ledger(
            self.link,
            paths,
            self.lead + control.plan_length,
            self.actuator.first_input,
            late_plans=self.late_plans,
            look_back=self.sensing.oldest_news if self.sensing else 0,
        )
        return Chain(
            model=self.model,
            ledger=ledger,
            estimator=self._estimator(paths, ledger.look_back),
            predictor=Predictor(
                self.model, self.lead, self.link, self.actuator, pace.early_gain, paths
            ),
            target=self._target(paths, pace),
            control=control,
            trigger=self._trigger(paths, pace),
            actuator=self.actuator,
            late_plans=self.late_plans,
            tube=None if pace.tube_gain is None else Tube(self.model, pace.tube_gain, paths),
            # A real network may be late where its model is not.
            on_arrival=self.direct and self.actuator.usable_lag > 0,
        )

    def first_aim(self, pace: Pace) -> Aim | None:
        """On one path, before any load is known."""
        model = self._load_filter.model if self._load_filter else self.model
        return self._target(1, pace).aim(0, model.x0[None])

    def _target(self, paths: int, pace: Pace) -> Target:
        reference = self.reference
        if reference is None:
            is_zero = self.actuator.rest is None and pace.tube_gain is None
            return Origin() if is_zero else Fixed(self.model.resting_point, paths)
        spread = self._load_filter.spread if self._load_filter else None
        foresight = pace.horizon if reference.preview else 0
        return Setpoints(reference, spread, period=pace.interval, foresight=foresight)

    @cached_property
    def _load_filter(self) -> LoadFilter | None:
        if self.reference is None or not self.reference.load_steps:
            return None
        C = gain = np.eye(self.model.states)
        if self.sensing:
            assert self.sensing.kalman is not None
            C, gain = self.sensing.sensor.C, self.sensing.kalman.gain
        return load_filter(self.model, C, gain, self.reference.load_steps)

    def _estimator(self, paths: int, look_back: int) -> Estimator:
        sensing = self.sensing
        if self._load_filter:
            model, C, gain, spread = self._load_filter
            start = sensing.first_estimate if sensing else self.model.x0
            start = np.pad(start, (0, spread.shape[1]))
            return KalmanFilter(model, C, gain, start, paths, look_back)
        if self.direct:
            C = sensing.sensor.C if sensing else np.eye(self.model.states)
            return LastMeasurement(C, sensing.first_estimate if sensing else self.model.x0, paths)
        if sensing is None:
            return WholeState()
        assert sensing.kalman is not None
        C, gain = sensing.sensor.C, sensing.kalman.gain
        return KalmanFilter(self.model, C, gain, sensing.first_estimate, paths, look_back)

    def _trigger(self, paths: int, pace: Pace) -> Trigger:
        if self.direct:
            return EveryStep()
        useful: Trigger = WhenItMatters(holds=self.actuator.holds)
        if self.late_plans:
            useful = UntilAcknowledged(paths)
        return WhenWorthThePrice(useful, pace.tariff, paths) if pace.tariff else useful
