"""What the [controller] table of every kind holds and offers."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Self

import numpy as np

from lossyloop.actuator.buffer import Steps
from lossyloop.actuator.limiter import Limiter
from lossyloop.channel.exact import ExactLink
from lossyloop.channel.laws import MarkovLoss
from lossyloop.channel.link import ROUNDING, LinkModel
from lossyloop.channel.medium import Medium
from lossyloop.controller.estimation.kalman import Kalman
from lossyloop.controller.estimation.sensing import Sensing, has_steady_gain
from lossyloop.controller.estimation.varying_gain import stacked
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
from lossyloop.scenario.tables.sensors import steady_kalman
from lossyloop.scenario.user_code.files import UserFile

LEAST_PACKET_SHARE = 0.01
_DIAGONAL_LOADING = 1e-3


@dataclass(frozen=True, eq=False)
class Setting:
    """What a controller is designed for."""

    plant: LinearPlant
    noise: Noise
    command_links: tuple[LinkModel, ...]  # by actuator, as the controller assumes them
    inputs: tuple[Steps, ...]  # those of each actuator
    sensors: tuple[Sensing, ...] = ()
    medium: Medium | None = None
    reference: Reference | None = None
    limiter: Limiter | None = None

    @property
    def phase(self) -> float:
        return self.command_links[0].phase

    @property
    def slot_share(self) -> float:
        """Of the steps in which an actuator has a slot, on average."""
        return self.medium.slots / len(self.command_links) if self.medium else 1.0

    @property
    def losses(self) -> tuple[MarkovLoss, ...]:
        """Of each actuator's commands. A lost trigger, or a step with no slot, costs one too."""
        survival = self.slot_share
        for sensing in self.sensors:
            survival *= sensing.link.markov_losses.mean_delivery if sensing.triggers else 1
        return tuple(link.effective_losses.thinned(survival) for link in self.command_links)

    def stage_cost(self, Q: Array, R: Array) -> tuple[Array, Array, Array | None]:
        """Q, R and N of a step's cost x'Qx + 2 x'Nu + u'Ru, from the user's weights.

        Under exact timing it is the time average over the step, with u held.
        """
        if not isinstance(self.command_links[0], ExactLink):
            return Q, R, None
        size, M = len(Q), held_input(self.plant, Q, R).over(1.0).cost
        M = (M + M.T) / 2
        return M[:size, :size].copy(), M[size:, size:].copy(), M[:size, size:].copy()

    @cached_property
    def sensor(self) -> Sensor:
        """What is measured: y = C x + v. Without a [sensor], C = I and v = 0."""
        if self.sensors:
            return stacked([sensing.sensor for sensing in self.sensors])
        return Sensor(np.eye(self.plant.states), np.zeros_like(self.plant.A))

    @cached_property
    def kalman(self) -> Kalman | None:
        """The steady filter. For a gain that varies, the one that acts alike on slow motions."""
        periods = [sensing.period for sensing in self.sensors]
        if not self.sensors or has_steady_gain(periods):
            return self.sensors[0].kalman if self.sensors else None
        mean = [
            Sensor(each.sensor.C, each.sensor.covariance * each.period) for each in self.sensors
        ]
        return steady_kalman(self.plant, self.noise, stacked(mean))

    @property
    def max_change(self) -> Array | None:
        """Of each input in a step. None without a rate limit."""
        return self.limiter.stride if self.limiter and self.limiter.limits_rate else None

    @property
    def usual_lag(self) -> int:
        """The steps from the sensor to the actuator, at the 90th percentile of the worst links."""
        waits = (each.link.lag_quantile(0.9) + each.period - 1 for each in self.sensors)
        return max(waits, default=0) + max(link.lag_quantile(0.9) for link in self.command_links)

    def as_seen(self, lead: int) -> "Setting":
        """With the noise of the state that a kind is given: its estimate, `lead` steps ahead.

        Its covariance is F S F', n by n. S is that of the Kalman filter's correction, or else of
        the noise. F is the transition matrix over the lead, the phase and the sensor's least delay.
        """
        if not lead and not self.sensors and not self.phase:
            return self
        covariance, ahead = self.noise.covariance, lead
        if self.kalman:
            covariance = self.kalman.correction
            ahead += min(sensing.link.shortest_lag for sensing in self.sensors)
        transition = np.linalg.matrix_power(self.plant.A, ahead)
        if self.phase:
            transition = transition @ over_phase(self.plant, self.phase)[0]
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
        lead = self.common_lead(setting)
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

    def common_lead(self, setting: Setting) -> int:
        """One plan serves all actuators, so it starts when the slowest link allows."""
        return max(map(self.lead_on, setting.command_links))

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
        delayed = bool(self.lead or any(link.longest_lag for link in setting.command_links))
        Q, R, N = setting.stage_cost(self.Q.square, self.R.square)
        return Problem(
            plant=setting.plant,
            modes=setting.modes,
            noise=setting.as_seen(self.lead or 0).noise,
            links=tuple(map(ActuatorLink, setting.inputs, setting.losses)),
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
            estimated=bool(delayed or setting.sensors or setting.phase),
            constraints=None if setting.is_plain else Constraints(setting.centred.plant.u_max),
        )
