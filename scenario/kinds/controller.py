"""What the [controller] table of every kind holds and offers."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Self

import numpy as np

from lossyloop.actuator.limiter import Limiter
from lossyloop.channel.exact import ExactLink
from lossyloop.channel.laws import MarkovLoss
from lossyloop.channel.link import ROUNDING, LinkModel
from lossyloop.controller.estimation.sensing import Sensing
from lossyloop.controller.kinds.catalogue import Kind
from lossyloop.controller.problem import ActuatorLink, Constraints, Problem
from lossyloop.controller.stability.modes import Modes, analyse
from lossyloop.controller.tracking.reference import Reference
from lossyloop.controller.tracking.room import Centred, centred
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.plant.noise import Noise
from lossyloop.plant.sensor import Sensor
from lossyloop.plant.timed import held_input, over_phase
from lossyloop.scenario.keys.matrix import Matrix, compact
from lossyloop.scenario.keys.states import state_weight
from lossyloop.scenario.keys.table import Subtable, Table, optional
from lossyloop.scenario.keys.values import NonNegative, Probability, Whole
from lossyloop.scenario.place import Place
from lossyloop.scenario.tables.link import LONGEST_DELAY, ChannelTable
from lossyloop.scenario.user_code.files import UserFile

LEAST_PACKET_SHARE = 0.01
_DIAGONAL_LOADING = 1e-3


@dataclass(frozen=True, eq=False)
class Setting:
    """What a controller is designed for."""

    plant: LinearPlant
    noise: Noise
    link: LinkModel
    sensing: Sensing | None = None
    reference: Reference | None = None
    limiter: Limiter | None = None

    @property
    def losses(self) -> MarkovLoss:
        """Of the commands. Where a measurement triggers each, one that is lost costs one too."""
        losses = self.link.effective_losses
        if self.sensing and self.sensing.triggers:
            return losses.thinned(self.sensing.link.markov_losses.mean_delivery)
        return losses

    def stage_cost(self, Q: Array, R: Array) -> tuple[Array, Array, Array | None]:
        """Q, R and N of a step's cost x'Qx + 2 x'Nu + u'Ru, from the user's weights.

        Under exact timing it is the time average over the step, with u held.
        """
        if not isinstance(self.link, ExactLink):
            return Q, R, None
        size, M = len(Q), held_input(self.plant, Q, R).over(1.0).cost
        M = (M + M.T) / 2
        return M[:size, :size].copy(), M[size:, size:].copy(), M[:size, size:].copy()

    @cached_property
    def sensor(self) -> Sensor:
        """What is measured: y = C x + v. Without a [sensor], C = I and v = 0."""
        if self.sensing:
            return self.sensing.sensor
        return Sensor(np.eye(self.plant.states), np.zeros_like(self.plant.A))

    @property
    def links(self) -> dict[str, LinkModel]:
        """By what they carry: "commands", and "measurements" if there is a [sensor]."""
        sensed = {"measurements": self.sensing.link} if self.sensing else {}
        return {"commands": self.link} | sensed

    @property
    def max_change(self) -> Array | None:
        """Of each input in a step. None without a rate limit."""
        return self.limiter.stride if self.limiter and self.limiter.limits_rate else None

    @property
    def usual_lag(self) -> int:
        """The steps from the sensor to the actuator, at the 90th percentile of each link."""
        return sum(link.lag_quantile(0.9) for link in self.links.values())

    def as_seen(self, lead: int) -> "Setting":
        """With the noise of the state that a kind is given: its estimate, `lead` steps ahead.

        Its covariance is F S F', n by n. S is that of the Kalman filter's correction, or else of
        the noise. F is the transition matrix over the lead, the phase and the sensor's least delay.
        """
        if not lead and self.sensing is None and not self.link.phase:
            return self
        covariance, ahead = self.noise.covariance, lead
        if self.sensing and self.sensing.kalman:
            covariance = self.sensing.kalman.correction
            ahead += self.sensing.link.shortest_lag
        transition = np.linalg.matrix_power(self.plant.A, ahead)
        if self.link.phase:
            transition = transition @ over_phase(self.plant, self.link.phase)[0]
        covariance = transition @ covariance @ transition.T
        covariance = (covariance + covariance.T) / 2
        # Losses move the estimate in other directions too, whose gains must not be arbitrary.
        np.fill_diagonal(covariance, np.maximum(np.diag(covariance), 0) * (1 + _DIAGONAL_LOADING))
        return replace(self, noise=Noise("gaussian", covariance))

    @cached_property
    def modes(self) -> Modes:
        return analyse(*self.centred)

    @cached_property
    def centred(self) -> Centred:
        return centred(self.plant, self.reference, self.noise.covariance)

    @property
    def is_plain(self) -> bool:
        """Whether the target is zero and the bounds are even, as in the paper."""
        has_target = self.reference is not None or self.plant.operating_point is not None
        return self.plant.has_plain_bounds and not has_target


class ControllerTable(Table):
    """A kind that solves no program extends this. The weights give every run its cost."""

    kind: str
    Q: Matrix = optional(1, "The state's weight, positive semidefinite.")
    R: Matrix = optional(1, "The input's weight, positive definite.")
    lead: Annotated[int, Whole(0, LONGEST_DELAY + 2)] | None = optional(
        None,
        "How many steps ahead a plan starts. Default: the median delay for the ppc kinds, else "
        "its 90th percentile; 0 if late plans are dropped. Under exact timing, the whole steps "
        "of the planned delay.",
    )
    compute_time: NonNegative | None = optional(
        None, "Seconds from a measurement to its command. It is added before a delay is rounded."
    )
    packet_share: Probability | None = optional(
        None, "The long-run share of steps in which ppc or guarded-ppc sends, from 0.01."
    )
    assumes: Annotated[ChannelTable, Subtable(ChannelTable)] | None = optional(
        None, "The link to design for. Default: [channel], with a trace's mean delivery."
    )

    @property
    def direct(self) -> bool:
        """Whether its law takes the last measurement, and each value is applied on arrival."""
        return False

    @property
    def user_file(self) -> UserFile | None:
        """The code that a completed table runs, if any."""
        return None

    @abstractmethod
    def make_kind(self) -> Kind:
        """How the controller of a completed table behaves."""

    def with_assumed_link(self, place: Place, dt: float | None) -> Self:
        """This table with `assumes` completed, which its setting needs."""
        if self.direct:
            return self.model_copy(update={"assumes": None, "lead": 0})
        if self.assumes is None:
            return self
        return self.model_copy(update={"assumes": self.assumes.complete(place.at("assumes"), dt)})

    def complete(self, place: Place, setting: Setting) -> Self:
        """This table checked against its setting, with every derived default filled in."""
        Q, R = self.weights(place, setting.plant)
        lead = self.lead_on(setting.link)
        derived: dict[str, object] = {"Q": compact(Q), "R": compact(R), "lead": lead}
        derived["compute_time"] = self.compute_time or None
        return self.model_copy(update=derived | {"packet_share": self._checked_share(place)})

    def _checked_share(self, place: Place) -> float | None:
        """None stands for every step."""
        share = self.packet_share
        if share is None or share == 1:
            return None
        if share < LEAST_PACKET_SHARE:
            raise place.at("packet_share").wrong(share, f"from {LEAST_PACKET_SHARE} to 1.")
        if self.direct or not self.make_kind().packetised:
            raise place.at("packet_share").error(
                f"is {share:g}, but the {self.kind} controller sends no whole plans, which the "
                'actuator could play in silent steps. Set controller.kind to "ppc" or '
                '"guarded-ppc", or remove it.'
            )
        return share

    def weights(self, place: Place, plant: LinearPlant) -> tuple[Array, Array]:
        """Q and R, checked."""
        Q = state_weight(self.Q, place.at("Q"), plant)
        return Q, self.R.weight(place.at("R"), plant.inputs, "input", definite=True)

    def lead_on(self, link: LinkModel) -> int:
        if self.lead is not None:
            return self.lead
        if isinstance(link, ExactLink):
            return min(int(self.planned_delay(link)), link.usable_lag)
        # A whole plan still serves if it is late, but a single value must be there in time.
        return link.lag_quantile(0.5 if self.make_kind().packetised else 0.9)

    def planned_delay(self, link: ExactLink) -> float:
        """The steps from a sample to the start of its plan, under exact timing.

        A jitter of up to one step is waited out, which makes the delay a fixed one. But a whole
        plan that needs no proof does better to start at the median, and act at once if it is late.
        """
        if self.direct:
            return 0.0
        delays, kind = link.total_delays, self.make_kind()
        share = 0.5 if kind.packetised and not kind.uses_drift else 1.0
        if delays.longest - delays.shortest > 1 + ROUNDING:
            share = 0.9
        delay = delays.quantile(share)
        return float(round(delay)) if abs(delay - round(delay)) < ROUNDING else delay

    def problem(self, setting: Setting) -> Problem:
        """The problem of a completed table. By default: one step, no buffer and no drift."""
        delayed = bool(self.lead or setting.link.longest_lag)
        Q, R, N = setting.stage_cost(self.Q.square, self.R.square)
        return Problem(
            plant=setting.plant,
            modes=setting.modes,
            noise=setting.as_seen(self.lead or 0).noise,
            links=(ActuatorLink(np.arange(setting.plant.inputs), setting.losses),),
            protocol="tp1",
            horizon=1,
            interval=1,
            Q=Q,
            Qf=Q,
            R=R,
            N=N,
            mu=0.0,
            drift="off",
            zeta=0.0,
            radius=0.0,
            epsilon=0.0,
            saturation="sigmoid",
            memory=0,
            solver="auto",
            guard_radius=0.0,
            dropout_feedback=not delayed,  # no ACK would be back in time
            delayed=delayed,
            estimated=bool(delayed or setting.sensing or setting.link.phase),
            constraints=None if setting.is_plain else Constraints(setting.centred.plant.u_max),
        )
