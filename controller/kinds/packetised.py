"""Packetised predictive control: solve every step, and send the whole plan."""

import numpy as np
from numpy.typing import NDArray

from lossyloop.controller.kinds.control import Decision, Mask
from lossyloop.controller.solving.planner import Planner
from lossyloop.plant.model import Array


class PacketisedControl:
    def __init__(self, planner: Planner, longest_plan: int | None = None) -> None:
        self._planner, self._layout = planner, planner.program.layout
        self._longest = longest_plan or self._layout.horizon
        self._held: Array | None = None  # the newest plan known to have arrived
        self._held_from = 0
        self._unacknowledged: dict[int, Array] = {}

    def decide(self, step: int, states: Array) -> Decision:
        held = self._held_plan(step, len(states))
        plans, lengths, fell_back = self._plan(step, states, held)
        # With a fate unknown, the actuator may hold any plan that was sent.
        matters = (plans != held).any(axis=(1, 2)) | bool(self._unacknowledged)
        self._unacknowledged[step] = plans
        return Decision(plans[:, 0], plans[:, 1:], lengths - 1, matters, fell_back)

    def acknowledge(self, step: int, arrived: Mask) -> None:
        held = self._held_plan(step, len(arrived))
        self._held = np.where(arrived[:, None, None], self._unacknowledged.pop(step), held)
        self._held_from = step

    def _plan(
        self, step: int, states: Array, held: Array
    ) -> tuple[Array, NDArray[np.intp], Mask | None]:
        """Each path's plan, padded with zeros, its length, and whether its solver failed."""
        horizon, solution = self._layout.horizon, self._planner.solve(states)
        plans = np.zeros_like(held)
        plans[:, :horizon] = self._layout.offset_plan(solution.z, horizon)
        return plans, np.full(len(states), horizon), solution.fell_back

    def _held_plan(self, step: int, paths: int) -> Array:
        """What the actuator will play from `step` on if nothing more arrives."""
        if self._held is None:
            return np.zeros((paths, self._longest, self._layout.inputs))
        return shifted(self._held, step - self._held_from)


def shifted(plans: Array, steps: int) -> Array:
    """Plans as they stand some steps later."""
    later, rest = np.zeros_like(plans), plans[:, steps:]
    later[:, : rest.shape[1]] = rest
    return later
