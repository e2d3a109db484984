"""What became of each step's packet, and what the actuator had to go on."""

import numpy as np
from numpy.typing import NDArray

from lossyloop.actuator.buffer import Mask, Steps
from lossyloop.plant.model import Array
from lossyloop.reports.runs.panels import Rows
from lossyloop.scenario.resolved import Scenario

ARRIVED, MISSED, NOT_SENT, UNKNOWN = range(4)
FATES = ("delivered", "lost or too late", "not sent", "not known")
# Where plans come late in real time, `delivered` tells of any packet's arrival in a step, and not
# of that step's own packet. Then only the plans' ages show which packets got through.
FATES_BY_PLAY = ("played", "not played", "not sent", "not known")
BY_PLAY_NOTE = (
    "A packet that was not played was lost, came too late, or was overtaken by a newer one that "
    "came first or in the same step. With jitter, these are many more than the link loses."
)
SOURCES = ("new packet", "buffer", "neither")

Codes = NDArray[np.int8]

_ONE_VALUE_KINDS = ("lqr", "linear", "pid")


def is_delayed(scenario: Scenario) -> bool:
    """Whether the scenario expects packets after their own steps."""
    return scenario.wiring.late_plans or scenario.link.longest_lag > 0


def records_ages(scenario: Scenario) -> bool:
    """An actuator that drops late plans leaves the column of ages empty."""
    return is_delayed(scenario) and scenario.wiring.actuator.usable_lag > 0


def fates(rows: Rows, *, by_play: bool) -> Codes:
    """With `by_play`, a packet counts as missed until `played` names it."""
    is_unreported = np.isnan(rows["command"]).all(axis=1)
    is_missed = (rows["delivered"] == 0) | by_play
    cases = [is_unreported, rows["sent"] == 0, is_missed]
    return np.select(cases, [UNKNOWN, NOT_SENT, MISSED], ARRIVED).astype(np.int8)


def spare_the_newest(fates: Codes, scenario: Scenario) -> None:
    """Of the fates by play up to the last step, mark those that may still be on their way."""
    slowest = max(scenario.link.longest_lag, scenario.wiring.lead) + 1
    newest = fates[-slowest:]
    last_played = np.flatnonzero(newest == ARRIVED).max(initial=-1)
    waiting = newest[last_played + 1 :]
    waiting[waiting == MISSED] = UNKNOWN


def played(rows: Rows) -> Steps:
    """The steps of the packets whose plans were applied in these rows."""
    origins = rows["step"] - rows["plan_age"]
    return np.unique(origins[origins >= 0]).astype(np.int64)


def sources(rows: Rows) -> Steps:
    """Places in SOURCES. With neither, the actuator applies zero, its rest or its last input."""
    return np.select([rows["source"] == "packet", rows["source"] == "buffer"], [0, 1], 2)


class PlanAges:
    """The steps since the playing plan was sent, or NaN if none plays. Give it rows in order."""

    def __init__(self, scenario: Scenario) -> None:
        self._are_recorded = records_ages(scenario)
        self._last_packet = np.nan

    def of(self, rows: Rows) -> Array:
        if self._are_recorded:
            return np.asarray(rows["plan_age"])
        packet_steps = np.where(rows["source"] == "packet", rows["step"], np.nan)
        origins = np.fmax.accumulate(np.append(self._last_packet, packet_steps))
        self._last_packet = origins[-1]
        return np.where(_is_playing(rows), rows["step"] - origins[1:], np.nan)


class BufferDepth:
    """The later steps for which the actuator holds an input, from the length of the kind's plans.

    Give it the rows in order. The depth is NaN where the rows cannot tell it.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._ages = PlanAges(scenario)

    @property
    def is_known(self) -> bool:
        """The user's own code may send plans of any length."""
        scenario = self._scenario
        return scenario.controller.kind in _ONE_VALUE_KINDS or scenario.kind.rule is None

    def of(self, rows: Rows) -> Array:
        steps = rows["step"]
        depths = np.maximum(self._last_step_of_plan(steps - self._ages.of(rows)) - steps, 0)
        if self._scenario.wiring.actuator.holds and not self._scenario.kind.packetised:
            # A zero that only ends a hold comes without a plan, and looks like one that has one.
            is_zero = (rows["source"] == "packet") & ~rows["command"].any(axis=1)
            depths[is_zero & (depths > 0)] = np.nan
        return np.where(_is_playing(rows), depths, 0.0)

    def _last_step_of_plan(self, origins: Array) -> Array:
        scenario = self._scenario
        kind, problem = scenario.kind, scenario.problem
        starts = origins + scenario.wiring.lead
        if kind.packetised:
            return starts + problem.horizon - 1
        if kind.rule is None and problem.protocol == "tp2":
            return (starts // problem.interval + 1) * problem.interval - 1
        return starts


def _is_playing(rows: Rows) -> Mask:
    return np.isin(rows["source"], ("packet", "buffer"))
