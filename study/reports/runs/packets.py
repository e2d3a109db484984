"""What became of each step's packet, and what the actuator had to go on."""

import numpy as np

from lossyloop.actuator.buffer import Steps
from lossyloop.plant.model import Array
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.reports.runs.panels import Rows

FATES = ("delivered", "lost or late", "not sent")
SOURCES = ("new packet", "buffer", "neither")

_ONE_VALUE_KINDS = ("lqr", "linear", "pid")


def fates(rows: Rows) -> Steps:
    """Places in FATES."""
    return np.select([rows["sent"] == 0, rows["delivered"] == 0], [2, 1], 0)


def sources(rows: Rows) -> Steps:
    """Places in SOURCES. With neither, the actuator applies zero, its rest or its last input."""
    return np.select([rows["source"] == "packet", rows["source"] == "buffer"], [0, 1], 2)


class BufferDepth:
    """The later steps for which the actuator holds an input, from the length of the kind's plans.

    Give it the rows in order. The depth is NaN where the rows cannot tell it.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._last_packet = np.nan

    @property
    def is_known(self) -> bool:
        """The user's own code may send plans of any length."""
        scenario = self._scenario
        return scenario.controller.kind in _ONE_VALUE_KINDS or scenario.kind.rule is None

    def of(self, rows: Rows) -> Array:
        steps = rows["step"]
        packet_steps = np.where(rows["source"] == "packet", steps, np.nan)
        origins = np.fmax.accumulate(np.append(self._last_packet, packet_steps))
        self._last_packet, origins = origins[-1], origins[1:]
        if "plan_age" in (rows.dtype.names or ()):
            origins = np.where(np.isnan(rows["plan_age"]), origins, steps - rows["plan_age"])
        depths = np.maximum(self._last_step_of_plan(origins) - steps, 0)
        if self._scenario.wiring.actuator.holds and not self._scenario.kind.packetised:
            # A zero that only ends a hold comes without a plan, and looks like one that has one.
            is_zero = (rows["source"] == "packet") & ~rows["command"].any(axis=1)
            depths[is_zero & (depths > 0)] = np.nan
        return np.where(np.isin(rows["source"], ("packet", "buffer")), depths, 0.0)

    def _last_step_of_plan(self, origins: Array) -> Array:
        scenario = self._scenario
        kind, problem = scenario.kind, scenario.problem
        starts = origins + scenario.wiring.lead
        if kind.packetised:
            return starts + problem.horizon - 1
        if kind.rule is None and problem.protocol == "tp2":
            return (starts // problem.interval + 1) * problem.interval - 1
        return starts
