"""Defaults that keep the drift constraint out of the way wherever the optimal controller copes.

Any finite radius keeps the guarantee. But the constraint demands most of the inputs' strength, so
inside the region that the loop visits anyway it can cost many times what LQR does.
"""

from functools import cached_property
from itertools import islice

import numpy as np

from lossyloop.controller.problem import LEAST_MARGIN
from lossyloop.controller.riccati import lqr_gain, lyapunov_sums, riccati
from lossyloop.controller.stability.modes import Modes
from lossyloop.plant.model import Array, LinearPlant

USUAL_SHARE = 0.9  # of zeta's bound

_DOUBLINGS = 40
_ROOM = 2.0  # for the optimal motion, which losses and saturation enlarge
_DEVIATIONS = 8.0


def drift_share(modes: Modes, interval: int, zeta: float, plan_length: int | None = None) -> float:
    """The drift as a share of the most that a plan, by default of one interval, can move x_o."""
    return zeta / float(abs(modes.displacement(plan_length or interval)).sum(axis=1).max())


def enforceable_interval(modes: Modes, longest: int, *, whole_plans: bool) -> int | None:
    """The shortest in which the drift is strong enough to enforce, if there is one.

    At fast sampling, consecutive inputs push in nearly the same direction. They then take more
    steps than the reachability index to move every component noticeably.
    """
    assert modes.reachability_index
    for interval in range(modes.reachability_index, longest + 1):
        zeta = USUAL_SHARE * modes.zeta_max(interval)
        plan_length = 2 * interval + 3 if whole_plans else interval
        if drift_share(modes, interval, zeta, plan_length) >= 4 * LEAST_MARGIN:
            return interval
    return None


class OptimalMotion:
    """How far x_o goes under LQR."""

    def __init__(
        self, plant: LinearPlant, modes: Modes, Q: Array, R: Array, covariance: Array
    ) -> None:
        self._plant, self._modes, self._covariance = plant, modes, covariance
        cost = riccati(plant.A, plant.B, Q, R)
        self._cost = np.zeros_like(Q) if cost is None else cost
        self._gain = lqr_gain(plant.A, plant.B, R, self._cost)
        self._closed: Array = np.asarray(plant.A - plant.B @ self._gain)

    def radius(self, delivery: float, mu: float) -> float:
        """Beyond the optimal loop's motion; 0 if it leaves x_o to the drift constraint."""
        saturating = self._saturating_size()
        if not saturating or self._is_idle_at(saturating, mu):
            return 0.0
        from_x0 = max(
            float(np.linalg.norm(self._modes.projection @ transition @ self._plant.x0))
            for transition in self._flows
        )
        return max(_ROOM * saturating, _ROOM * from_x0, self._noise_reach(delivery))

    def spread(self, steps: int) -> float:
        """The root mean square of x_o after at least so many steps of noise, on a sure link."""
        sums = lyapunov_sums(self._closed, self._covariance)
        covariance, _ = next(islice(sums, min(steps.bit_length(), _DOUBLINGS), None))
        projection = self._modes.projection
        return float(np.sqrt(max(np.trace(projection @ covariance @ projection.T), 0)))

    @cached_property
    def _flows(self) -> list[Array]:
        """Powers of the closed loop, two to an octave, until nothing is left of x_o."""
        transitions: list[Array] = [np.eye(len(self._closed)), self._closed]
        power = self._closed
        for _ in range(_DOUBLINGS):
            squared = power @ power
            transitions += [squared, squared @ power]
            power = squared
            if abs(self._modes.projection @ power @ self._embedding).max() < 1e-6:
                break
        return transitions

    @cached_property
    def _embedding(self) -> Array:
        """From x_o to the state that has it, and nothing of the decaying modes."""
        from scipy.linalg import solve_sylvester

        modes, A = self._modes, self._plant.A
        start = np.linalg.pinv(modes.projection)
        others = np.linalg.svd(modes.projection)[2][len(modes.A_o) :].T
        if not others.size:
            return np.asarray(start)
        mixed = solve_sylvester(others.T @ A @ others, -modes.A_o, -others.T @ A @ start)
        return np.asarray(start + others @ mixed)

    @cached_property
    def _held_directions(self) -> Array:
        """Rows that span the part of x_o that LQR brings back: all of it, unless Q misses some."""
        left = self._modes.projection @ self._flows[-1] @ self._embedding
        _, remaining, directions = np.linalg.svd(left)
        return np.asarray(directions[remaining < 0.5])

    def _saturating_size(self) -> float:
        """The largest x_o that LQR brings back without meeting an input bound."""
        held = self._held_directions
        if not len(held):
            return 0.0
        shares = self._gain / self._plant.u_max[:, None]
        inputs = np.vstack(
            [shares @ transition @ self._embedding @ held.T for transition in self._flows]
        )
        directions = np.linalg.svd(inputs, full_matrices=False)[2]
        gentlest = float(abs(inputs @ directions.T).max(axis=0).min())
        return 1 / gentlest if gentlest else 0.0

    def _is_idle_at(self, size: float, mu: float) -> bool:
        """Whether the regulariser outweighs what any input would save, for an x_o of that size."""
        plant = self._plant
        saving = 2 * (plant.B * plant.u_max).T @ self._cost @ plant.A @ self._embedding
        return bool(mu * plant.u_max.max() > size * np.linalg.norm(saving, axis=1).sum())

    def _noise_reach(self, delivery: float) -> float:
        """The linear loop's spread, or the tail of a random walk against saturated inputs."""
        modes = self._modes
        spread = self.spread(2 ** (len(self._flows) // 2)) / np.sqrt(delivery)
        if len(self._held_directions) < len(modes.A_o):
            return 0.0  # what LQR does not hold wanders off, so it has no usual size
        power, turn, steps = modes.B_o @ modes.B_o.T, modes.A_o, 2**24
        for _ in range(24):
            power = power + turn @ power @ turn.T
            turn = turn @ turn
        push = np.sqrt(max(np.linalg.eigvalsh(power / steps)[0], 0))  # a step's, in the long run
        variance = noise_variance(modes, self._covariance)
        tail = variance / (2 * delivery * push) if push else 0.0
        return float(_DEVIATIONS * (spread + 2 * tail))


def noise_variance(modes: Modes, covariance: Array) -> float:
    """Of all components of x_o together, in a step."""
    return max(float(np.trace(modes.projection @ covariance @ modes.projection.T)), 0.0)


def guard_radius(
    modes: Modes, covariance: Array, delivery: float, interval: int, zeta: float, radius: float
) -> float:
    """Four times the reach of ordinary noise, beyond the corners of the radius's box.

    Noise piles up for an interval and a mean wait for a packet. With the input at its bound, x_o
    is a random walk against a constant drift, whose tail falls off over variance / (2 drift).
    """
    variance, size = noise_variance(modes, covariance), len(modes.A_o)
    piled_up = np.sqrt(variance * (interval + 1 / delivery))
    tail = variance * interval / size / (2 * delivery * zeta)
    return float(4 * (piled_up + tail) + np.sqrt(size) * radius)
