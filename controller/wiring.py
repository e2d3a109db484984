"""What the controller knows of the loop around it, and the chain of stages that suits it."""

from dataclasses import dataclass

from lossyloop.actuator.buffer import ActuatorRules
from lossyloop.channel.link import LinkModel
from lossyloop.controller.chain import Chain
from lossyloop.controller.estimation.estimators import Estimator, KalmanFilter, WholeState
from lossyloop.controller.estimation.predictor import Predictor
from lossyloop.controller.estimation.sensing import Sensing
from lossyloop.controller.kinds.control import Control
from lossyloop.controller.ledger import Ledger
from lossyloop.controller.targets import Origin
from lossyloop.controller.triggers import Trigger, UntilAcknowledged, WhenItMatters
from lossyloop.plant.model import Array, LinearPlant


@dataclass(frozen=True, eq=False)
class Wiring:
    model: LinearPlant
    link: LinkModel  # the one designed for, which need not be the real one
    actuator: ActuatorRules
    sensing: Sensing | None = None  # None if the plant sends its state
    lead: int = 0

    @property
    def late_plans(self) -> bool:
        """Whether a packet may be used after its own step."""
        return bool(self.lead or self.link.longest_lag)

    def chain(self, control: Control, paths: int, early_gain: Array | None = None) -> Chain:
        """`early_gain` is for a packet that comes before its plan starts: see `Predictor`."""
        ledger = Ledger(
            self.link,
            paths,
            self.lead + control.plan_length,
            self.model.inputs,
            late_plans=self.late_plans,
            look_back=self.sensing.oldest_news if self.sensing else 0,
        )
        return Chain(
            model=self.model,
            ledger=ledger,
            estimator=self._estimator(paths, ledger.look_back),
            predictor=Predictor(self.model, self.lead, self.link, self.actuator, early_gain),
            target=Origin(),
            control=control,
            trigger=self._trigger(paths),
            late_plans=self.late_plans,
            holds=self.actuator.holds,
        )

    def _estimator(self, paths: int, look_back: int) -> Estimator:
        sensing = self.sensing
        if sensing is None:
            return WholeState()
        C, gain = sensing.sensor.C, sensing.kalman.gain
        return KalmanFilter(self.model, C, gain, sensing.first_estimate, paths, look_back)

    def _trigger(self, paths: int) -> Trigger:
        if self.late_plans:
            return UntilAcknowledged(paths)
        return WhenItMatters(holds=self.actuator.holds)
