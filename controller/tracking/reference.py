"""The setpoints of a run, and the steady states that give them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lossyloop.actuator.buffer import Steps
from lossyloop.controller.tracking.steady_states import SteadyStates
from lossyloop.plant.model import Array, SteadyState
from lossyloop.plant.signals import Signal


@dataclass(frozen=True, eq=False)
class Reference:
    """Row i of `setpoints` holds for `track @ x` from step `starts[i]` on."""

    track: Array
    signals: tuple[Signal, ...]  # one for each row of `track`
    starts: Steps
    setpoints: Array
    steady_states: SteadyStates
    load_steps: float | None = None  # the time constant of the load's estimate, if there is one
    preview: bool = False

    def rows_at(self, steps: Steps | int) -> Steps:
        return np.asarray(np.searchsorted(self.starts, steps, side="right") - 1)

    def setpoints_at(self, steps: Steps | int) -> Array:
        return self.setpoints[self.rows_at(steps)]

    @cached_property
    def targets(self) -> SteadyState:
        """For each row of `setpoints`, without a load."""
        return self.targets_under(None)

    def targets_under(self, load: Array | None) -> SteadyState:
        steady = self.steady_states
        return steady.split(steady.tidied(steady.points(self.setpoints, load)))
