"""The optimal control problem as a user states it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lossyloop.channel.laws import MarkovLoss, bernoulli
from lossyloop.controller.quadratic import pseudo_inverse
from lossyloop.controller.riccati import Stage, stages_backward
from lossyloop.controller.stability.modes import Modes
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.plant.noise import Noise

LONGEST_HORIZON = 200
# Of the drift, as a share of the most that the inputs can move x_o. Solvers cannot resolve less.
LEAST_MARGIN = 1e-6

# Each is odd and bounded by 1, which is the paper's phi_max.
SATURATIONS: dict[str, Callable[[Array], Array]] = {
    "sigmoid": lambda w: np.tanh(w / 2),
    "clip": lambda w: np.clip(w, -1.0, 1.0),
}


class ActuatorLink(NamedTuple):
    """An actuator's link. It loses packets independently of the others."""

    inputs: NDArray[np.intp]  # those that it drives
    losses: MarkovLoss  # the law designed for, which need not be the real link's


@dataclass(frozen=True, eq=False)
class Margins:
    """How a plan keeps clear of the state limits, since noise and losses will move it."""

    back_off: Array  # (step after the plan's start, state); the last row holds for later steps
    outage: int  # the limits must also hold if so many packets in a row are lost
    whole_plans: bool  # whether a lost packet leaves an older plan playing, and not the rest
    by_tube: bool  # whether the limits apply to the state less its tube error: see `Tube`


@dataclass(frozen=True, eq=False)
class Constraints:
    """Any but the paper's. The QP is in deviations from a target, so its bounds move with that."""

    input_units: Array  # they take the place of u_max as the unit of the variables
    margins: Margins | None = None  # None if no state limit is to be kept
    max_change: Array | None = None  # of each input in a step. None without a rate limit


@dataclass(frozen=True, eq=False)
class Problem:
    plant: LinearPlant
    modes: Modes
    noise: Noise
    links: tuple[ActuatorLink, ...]  # each input is in exactly one
    protocol: str
    horizon: int
    interval: int
    Q: Array
    Qf: Array
    R: Array
    mu: float
    drift: str
    zeta: float
    radius: float
    epsilon: float
    saturation: str
    memory: int
    solver: str
    guard_radius: float
    dropout_feedback: bool = True  # whether Lambda is free
    delayed: bool = False  # a packet may be used after its own step
    estimated: bool = False  # the state is an estimate or a prediction, and `noise` its innovation
    constraints: Constraints | None = None  # None for the paper's bounds, about zero
    N: Array | None = None  # (state, input): a step costs x'Qx + 2 x'Nu + u'Ru. None for zero

    @cached_property
    def deliveries(self) -> Array:
        """The mean of each link."""
        return np.array([link.losses.mean_delivery for link in self.links])

    @cached_property
    def link_of_input(self) -> NDArray[np.intp]:
        numbers = np.empty(self.plant.inputs, np.intp)
        for number, link in enumerate(self.links):
            numbers[link.inputs] = number
        return numbers

    @property
    def input_deliveries(self) -> Array:
        return self.deliveries[self.link_of_input]

    @property
    def is_lossless(self) -> bool:
        return bool((self.deliveries == 1).all())

    def loss_covariance(self, input_deliveries: Array) -> Array:
        """Of the loss indicators of a step's inputs. Those on one link share theirs."""
        on_one_link = self.link_of_input[:, None] == self.link_of_input
        return np.asarray(on_one_link * input_deliveries * (1 - input_deliveries))

    @cached_property
    def drift_delivery(self) -> float:
        """The p of the drift p * zeta."""
        return self.modes.effective_delivery(self.interval, self.input_deliveries)

    @property
    def input_units(self) -> Array:
        """The QP's unit of each input: its bound, where that is the same on both sides."""
        return self.plant.u_max if self.constraints is None else self.constraints.input_units

    @property
    def margins(self) -> Margins | None:
        return self.constraints.margins if self.constraints else None

    @property
    def max_change(self) -> Array | None:
        return self.constraints.max_change if self.constraints else None

    @property
    def has_drift(self) -> bool:
        """A rate limit may forbid the push that the drift asks for, so it switches that off."""
        is_wanted = self.drift != "off" and self.max_change is None
        return is_wanted and self.modes.admits_drift and self.drift_delivery > 0

    @property
    def R_in_bounds(self) -> Array:
        """R for inputs in units of their bounds."""
        return np.asarray(self.R * np.outer(self.input_units, self.input_units))

    @property
    def N_in_bounds(self) -> Array | None:
        return None if self.N is None else self.N * self.input_units

    def stages(self) -> Iterator[Stage]:
        """The LQR problem over the horizon, backwards, with inputs in units of their bounds."""
        B = self.plant.B * self.input_units
        R, N = self.R_in_bounds, self.N_in_bounds
        return stages_backward(self.plant.A, B, self.Q, R, self.Qf, self.horizon, N)

    @cached_property
    def amplification(self) -> float:
        """How much dearer an input's error is if no other input makes up for it.

        It is about the condition number of the Hessian in the inputs.
        """
        worst = 1.0
        for stage in self.stages():
            ratios = np.diag(stage.idle_curvature) * np.diag(pseudo_inverse(stage.curvature))
            worst = max(worst, float(ratios.max()))
        return worst


def nominal(problem: Problem) -> Problem:
    """The certainty-equivalent problem: no noise, no loss, no feedback, no drift constraint."""
    return replace(
        problem,
        noise=Noise("gaussian", np.zeros_like(problem.Q)),
        links=tuple(link._replace(losses=bernoulli(1.0)) for link in problem.links),
        mu=0.0,
        drift="off",
        memory=0,
    )
