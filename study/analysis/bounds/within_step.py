"""What exact timing changes in the lower bound. Times are in steps.

With P from the continuous Riccati equation, an error e in the state costs e'Me at each instant,
for M = P B inv(R) B'P. At a time f after a sample, the actuator has the packets whose delay is at
most f, 1 + f and so on: the link is one in whole steps. So the bound is a mean over f of bounds of
the usual kind, each with the weight exp(A'f) M exp(A f).

It holds for any controller that sends one packet for each sample, at a time of its own choice, but
no sooner than that sample could have reached it, and with no later sample in it. So a packet may
repeat older news where its own measurement is lost or slow, though ours do not.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise

import numpy as np

from lossyloop.channel.distribution import Distribution
from lossyloop.channel.exact import ExactLink, ExactSensorLink
from lossyloop.channel.link import ANY_LAG, ROUNDING, LinkModel, Steps
from lossyloop.plant.held_input import HeldInput
from lossyloop.plant.model import Array, LinearPlant

_MOST_EDGES = 24  # at which the delays of a record or a histogram cut a step
_PANELS = 4  # in a step, where packets overtake each other
_FINE_CELLS = 64
_MOST_PIECES = 12  # of a step, where several links cut it


def midpoint_problem(plant: LinearPlant, Q: Array, R: Array) -> tuple[Array, Array, Array, Array]:
    """A discrete A, B, Q and R that have the continuous problem's P, for the cost of a step.

    They are those of the implicit midpoint rule, which keeps quadratic forms at any step length.
    """
    A, B = (each * (plant.dt or 1) for each in plant.matrices(continuous=True))
    hamiltonian = np.block([[A, -B @ np.linalg.solve(R, B.T)], [-Q, -A.T]])
    length = 1 / max(1, *(abs(np.linalg.eigvals(each)).max() for each in (A, hamiltonian)))
    C = np.linalg.inv(np.eye(len(A)) - length / 2 * A)  # the midpoint is C x + D u
    D = length / 2 * C @ B
    R = R + D.T @ Q @ D
    N = C.T @ Q @ D
    shift = np.linalg.solve(R, N.T)  # u = v - shift x leaves no cross weight
    Q = C.T @ Q @ C - N @ shift
    return 2 * (C - D @ shift) - np.eye(len(A)), 2 * D, length * (Q + Q.T) / 2, length * R


@dataclass(frozen=True, eq=False)
class _Shifted(LinkModel):
    """A link whose every transit is longer by `shift`, and is then rounded up."""

    shift: float = 0.0

    @classmethod
    def of(cls, link: LinkModel, shift: float) -> "_Shifted":
        entries = {field.name: getattr(link, field.name) for field in fields(LinkModel)}
        entries.update(usable_lag=ANY_LAG, on_ticks=True, shift=shift)
        return cls(**entries)

    def lag_of(self, transit: Array | float) -> Steps:
        return np.maximum(super().lag_of(transit + self.shift), 0)

    @cached_property
    def lag_chances(self) -> Array:
        lags = np.arange(int(self.lag_of(self.longest_transit + 1)) + 1, dtype=float)
        chances = np.diff(self.arrived_by(lags - self.shift), prepend=0.0)
        return np.asarray(np.trim_zeros(chances * (chances > 1e-15), "b"))


@dataclass(frozen=True, eq=False)
class Route:
    """A way from the samples to the actuator that is never slower than the real one."""

    first: LinkModel | None  # in whole steps
    last: LinkModel  # timed exactly
    fixed_delay: float  # added to each transit of `last`

    def at(self, time: float) -> LinkModel:
        """`last` in whole steps, as it is seen at that time after a sample."""
        return _Shifted.of(self.last, self.fixed_delay - time)


def routes(commands: LinkModel, measurements: LinkModel) -> list[Route]:
    """The first has every measurement as quick as the quickest. Where they differ, a second has
    every command so, and none lost.
    """
    compute_time = commands.compute_time if isinstance(commands, ExactLink) else 0.0
    if not isinstance(measurements, ExactSensorLink):
        return [Route(measurements, commands, compute_time)]
    sensed = measurements.quantiles
    found = [Route(without_delay(measurements), commands, compute_time + sensed.shortest)]
    if sensed.longest > sensed.shortest:
        found.append(Route(None, measurements, compute_time + commands.shortest_transit))
    return found


def without_delay(link: LinkModel) -> LinkModel:
    delays = None if link.delays is None else link.delays * 0  # a lost packet stays lost
    return LinkModel(link.losses, delays=delays)


class ErrorCost:
    """G(t), the integral over [0, t] of exp(A's) M exp(A s): what an error costs while it lasts."""

    def __init__(self, plant: LinearPlant, P: Array, R: Array) -> None:
        """P is for the cost of a step, as `midpoint_problem` gives it."""
        A, B = plant.matrices(continuous=True)
        dt = plant.dt or 1.0
        pull = dt * B.T @ P
        self._A = plant.A
        self.over = HeldInput(A, B[:, :0], dt, pull.T @ np.linalg.solve(R, pull)).over

    def instants(self, route: Route) -> Iterator[tuple[float, Array]]:
        """Times in a step, and weights that add up to G(1).

        Between two edges the link is the same, or with jitter it changes smoothly. Then two Gauss
        nodes get the weights of the line through them, which suits a plant of any speed.
        """
        link = route.last
        for first, last in pairwise(_edges(route)):
            before, piece = self.over(first).transition, self.over(last - first)
            weight = before.T @ piece.cost @ before
            if not link.jitter:
                yield last - 4 * ROUNDING, weight
                continue
            middle, half = (first + last) / 2, (last - first) / 2
            moment = before.T @ (half * piece.cost - piece.cost_integral) @ before
            offset = half / math.sqrt(3)
            for sign in (-1, 1):
                yield middle + sign * offset, (weight + sign * moment / offset) / 2

    def of_sensor_jitter(self, route: Route, measurements: LinkModel, innovation: Array) -> float:
        """What the first of `routes` leaves out, as far as it falls before a later packet can come.

        A sample's own packet cannot leave before its measurement is in.
        """
        commands = route.last
        if not isinstance(measurements, ExactSensorLink) or len(measurements.quantiles.values) == 1:
            return 0.0
        waits = _waits(measurements)
        edges = np.linspace(0, 1, _FINE_CELLS + 1)
        times = commands.shortest_transit + edges
        # Each chance is taken at the end of the cell that makes their difference the least.
        at_once = commands.arrived_by(times[:-1])
        waited = commands.arrived_by(times[1:, None] - waits.values) @ waits.chances
        whole, part = divmod(route.fixed_delay + commands.shortest_transit, 1)
        moved = self.over(part).transition @ np.linalg.matrix_power(self._A, int(whole))
        innovation = moved @ innovation @ moved.T
        costs = np.diff([np.sum(self.over(edge).cost * innovation) for edge in edges])
        return commands.losses.mean_delivery * float(np.maximum(at_once - waited, 0) @ costs)


def _waits(measurements: ExactSensorLink) -> Distribution:
    """How much later than the quickest a measurement comes, rounded down to a fine grid."""
    grid = np.linspace(0, 1, 4 * _FINE_CELLS + 1)
    within = measurements.arrived_by(measurements.quantiles.shortest + grid[1:])
    return Distribution.of(grid, np.diff(within, prepend=0.0, append=1.0))


def common_edges(routes: Sequence[Route]) -> list[float]:
    """From 0 to 1. A packet counts from the edge before its arrival, so jitter needs more."""
    times = np.concatenate([_edges(route) for route in routes])
    for route in routes:
        if route.last.jitter:
            arrivals = np.linspace(route.last.shortest_transit, route.last.longest_transit, 9)
            times = np.r_[times, (arrivals + route.fixed_delay) % 1]
    edges = np.unique(times.round(9)).tolist()
    while len(edges) > _MOST_PIECES + 1:
        del edges[1 + int(np.argmin(np.subtract(edges[2:], edges[:-2])))]
    return list(edges)


def _edges(route: Route) -> list[float]:
    """From 0 to 1. Of many delays only some are edges, and the rest are in effect rounded down."""
    link = route.last
    if link.jitter:
        ends = np.array([link.shortest_transit, link.longest_transit]) + route.fixed_delay
        times = ends % 1
        if np.ptp(ends) > 1 or link.reorder:
            times = np.r_[times, np.arange(_PANELS) / _PANELS]
    else:
        parts = (link.transits.values + route.fixed_delay + ROUNDING) % 1 - ROUNDING
        times = Distribution.of(parts, link.transits.chances).coarsened(_MOST_EDGES // 2).values
    inside = np.unique(times[(times > 10 * ROUNDING) & (times < 1 - 10 * ROUNDING)])
    inside = inside[np.diff(inside, prepend=0.0) > 10 * ROUNDING]
    return [0.0, *inside.tolist(), 1.0]
