"""The linear plant, x(t+1) = A x(t) + B u(t) + w(t), with its bounds and its names."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lossyloop.plant.signals import Signal, signals

Array = NDArray[np.float64]

DIVERGENCE_FACTOR = 1e9
_SERIES_TERMS = 20


class SteadyState(NamedTuple):
    """A state, and the input that holds it. Leading axes are paths or steps."""

    state: Array
    input: Array


class Limits(NamedTuple):
    """Of the states. A side without a limit is infinite."""

    lower: Array
    upper: Array

    def crossed(self, states: Array) -> NDArray[np.bool_]:
        """Whether any component is outside. Leading axes are kept."""
        return np.asarray(((states < self.lower) | (states > self.upper)).any(axis=-1))


@dataclass(frozen=True, eq=False)
class LinearPlant:
    A: Array
    B: Array
    x0: Array
    u_max: Array  # may be infinite
    dt: float | None = None
    stated_u_min: Array | None = None  # None if it is -u_max
    limits: Limits | None = None
    operating_point: SteadyState | None = None  # A and B act on the deviations from it
    state_labels: tuple[str, ...] = ()
    input_labels: tuple[str, ...] = ()
    continuous_A: Array | None = None  # of dx/dt, if A was sampled from it
    continuous_B: Array | None = None
    # The last states, which no key or record refers to: a transfer function's own, and the inputs
    # within a dead time. Labels are for the others.
    hidden: int = 0
    dead_time: Array | None = None  # seconds for each input. A and B have it once `expanded`
    past_inputs: int = 0  # the steps of them that the state then holds
    unexpanded: "LinearPlant | None" = None

    @property
    def core(self) -> "LinearPlant":
        """The plant as it was stated, with no states for a dead time."""
        return self.unexpanded or self

    @property
    def shown(self) -> int:
        """The number of states that are not hidden."""
        return self.states - self.hidden

    @property
    def shown_noun(self) -> str:
        return "output" if self.core.hidden else "state"

    @property
    def states(self) -> int:
        return len(self.A)

    @property
    def inputs(self) -> int:
        return len(self.u_max)

    @property
    def u_min(self) -> Array:
        return -self.u_max if self.stated_u_min is None else self.stated_u_min

    @property
    def has_plain_bounds(self) -> bool:
        """Whether they are finite, and the same on both sides, as in the paper."""
        return self.stated_u_min is None and bool(np.isfinite(self.u_max).all())

    @property
    def state_signals(self) -> tuple[Signal, ...]:
        hidden = signals((), "hidden state ", self.hidden)
        return signals(self.state_labels, "x", self.shown) + hidden

    @property
    def input_signals(self) -> tuple[Signal, ...]:
        return signals(self.input_labels, "u", self.inputs)

    def padded(self, states: Array) -> Array:
        """From states with or without their hidden entries, to ones in which those are zero."""
        if not self.hidden:
            return states
        zeros = np.zeros((*states.shape[:-1], self.hidden))
        return np.concatenate([states[..., : self.shown], zeros], axis=-1)

    def with_hidden(self, count: int) -> "LinearPlant":
        """With x0, the limits and the operating point for so many. The caller gives A and B."""

        def resized(vector: Array, value: float = 0.0) -> Array:
            return np.append(vector[: len(vector) - self.hidden], np.full(count, value))

        limits, point = self.limits, self.operating_point
        return replace(
            self,
            x0=resized(self.x0),
            limits=limits and Limits(resized(limits.lower, -np.inf), resized(limits.upper, np.inf)),
            operating_point=point and SteadyState(resized(point.state), point.input),
            hidden=count,
        )

    def matrices(self, *, continuous: bool) -> tuple[Array, Array]:
        """A and B: those of dx/dt, which it must have, or the sampled ones."""
        if not continuous:
            return self.A, self.B
        assert self.continuous_A is not None and self.continuous_B is not None
        return self.continuous_A, self.continuous_B

    def predict(self, state: Array, applied: Array) -> Array:
        """The next state without noise. Leading axes are independent paths."""
        if self.operating_point is None:
            return np.asarray(state.dot(self.A.T) + applied.dot(self.B.T))
        x_op, u_op = self.operating_point
        return np.asarray(x_op + (state - x_op).dot(self.A.T) + (applied - u_op).dot(self.B.T))

    @cached_property
    def resting_point(self) -> SteadyState:
        """The operating point, or else zero."""
        return self.operating_point or SteadyState(np.zeros(self.states), np.zeros(self.inputs))

    @property
    def resting_input(self) -> Array:
        """That of the resting point, as far as the bounds allow."""
        return np.clip(self.resting_point.input, self.u_min, self.u_max)

    @property
    def input_reach(self) -> Array:
        """How far inputs at their finite bounds can move each state in one step."""
        bounds = np.abs([self.u_min, self.u_max])
        return np.asarray(np.abs(self.B) @ np.where(np.isfinite(bounds), bounds, 0.0).max(axis=0))

    def divergence_threshold(self, covariance: Array, targets: float = 0.0) -> float:
        """A sum of |x_i| beyond this is far past what x0, an input or the noise explains.

        `targets` is the size of the largest steady state that is aimed at.
        """
        sizes = (np.abs(self.x0).max(), self.input_reach.max(), np.sqrt(covariance.max()), targets)
        return DIVERGENCE_FACTOR * float(max(sizes) or 1.0)


def discretise(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Sample dx/dt = A x + B u with a zero-order hold."""
    from scipy.linalg import expm

    states, inputs = B.shape
    # Unit columns keep the units of the inputs out of the exponential's error control.
    scale = np.abs(B).max(axis=0)
    scale[scale == 0] = 1.0
    generator = np.block([[A, B / scale], [np.zeros((inputs, states + inputs))]])
    with np.errstate(all="ignore"):
        transition = expm(generator * dt)
        return transition[:states, :states], transition[:states, states:] * scale


def sampled_covariance(A: Array, intensity: Array, dt: float) -> Array:
    """What white noise on dx/dt = A x adds in one step: the integral of e^(At) W e^(A't) over dt.

    Van Loan's exponential holds e^(-A dt), which overflows on a stiff plant. So a series gives
    the integral over a sliver of the step, and the sliver is doubled until it is the step.
    """
    reach = float(np.abs(A).sum()) * dt
    doublings = max(int(np.frexp(reach)[1]) + 2, 0)
    sliver = dt / 2.0**doublings
    A = A * sliver
    # `change` is e^(At) - I, which keeps the digits of a slow mode beside a fast one.
    change, change_term = A, A
    total = term = intensity * sliver
    for order in range(2, _SERIES_TERMS):
        change_term = change_term @ A / order
        change = change + change_term
        term = (A @ term + term @ A.T) / order
        total = total + term
    for _ in range(doublings):
        transition = np.eye(len(A)) + change
        total = total + transition @ total @ transition.T
        change = 2 * change + change @ change
    return np.asarray((total + total.T) / 2)
