"""What became of each step's packet, and what the actuator had to go on."""

from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lossyloop.actuator.buffer import Mask, Steps
from lossyloop.launch.streams import command_slots
from lossyloop.plant.model import Array
from lossyloop.reports.runs.links import Columns, CommandLink

ARRIVED, MISSED, NOT_SENT, UNKNOWN, OVERTAKEN = range(5)
BY_PLAY_NOTE = (
    "An overtaken packet crossed the simulated link, but a newer one came first or in the same "
    "step, or its plan had run out."
)
SOURCES = ("new packet", "buffer", "neither")

Codes = NDArray[np.int8]

_ONE_VALUE_KINDS = ("lqr", "linear", "pid")


class Fates:
    """Of one link's packets.

    Where plans come late in real time, `delivered` tells of any packet's arrival in a step, and not
    of that step's own. Then the fates go by play: the plans' ages show which packets were used, and
    the link's random draws, made again from the seed, show which of the others it lost.
    """

    def __init__(self, link: CommandLink, *, may_be_real_time: bool) -> None:
        self.by_play = may_be_real_time and link.records_ages
        self._link = link
        self._slots = command_slots(link.model, link.scenario.seed, [0], link.number)
        self._lost = np.zeros(0, bool)  # by step, as far as it has been drawn
        self._draws_hold = True
        self._may_lose_more = False

    def take_account_of(self, summary: Mapping[str, Any], *, has_datagrams: bool) -> None:
        """The draws say nothing of a real network, or of a user's own channel."""
        self._may_lose_more = has_datagrams
        self._draws_hold &= summary.get("external") != "channel"

    @property
    def names(self) -> tuple[str, ...]:
        """By code."""
        if not self.by_play:
            return "delivered", "lost or too late", "not sent", "not known"
        others = "overtaken, or lost by the real network" if self._may_lose_more else "overtaken"
        others = others if self._draws_hold else "not played"
        return "played", "lost or too late", "not sent", "not known", others

    def of(self, columns: Columns) -> Codes:
        """By play, a packet counts as overtaken until `played` names it. `settled` has the rest."""
        is_unreported = np.isnan(columns["command"]).all(axis=1)
        sent = np.where(columns["delivered"] == 0, MISSED, ARRIVED)
        cases = [is_unreported, columns["sent"] == 0, self.by_play]
        return np.select(cases, [UNKNOWN, NOT_SENT, OVERTAKEN], sent).astype(np.int8)

    def played(self, columns: Columns) -> Steps:
        """By play, the steps of the packets whose plans were applied in these rows."""
        if not self.by_play:
            return np.zeros(0, np.int64)
        origins = columns["step"] - columns["plan_age"]
        return np.unique(origins[origins >= 0]).astype(np.int64)

    def settled(self, codes: Codes, steps: Steps) -> Codes:
        """`steps` run up to the last on record. The newest packets may still be on their way."""
        if not self.by_play:
            return codes
        lost = self._is_lost(steps)
        self._draws_hold &= not (lost & (codes == ARRIVED)).any()
        codes = np.where(lost & (codes == OVERTAKEN) & self._draws_hold, MISSED, codes)
        slowest = max(self._link.model.longest_lag, self._link.scenario.wiring.lead) + 1
        newest = codes[-slowest:]
        waiting = newest[np.flatnonzero(newest == ARRIVED).max(initial=-1) + 1 :]
        waiting[waiting == OVERTAKEN] = UNKNOWN
        return codes

    def _is_lost(self, steps: Steps) -> Mask:
        steps = steps.clip(0, self._link.scenario.steps)
        slots = islice(self._slots, max(steps.max(initial=0) + 1 - len(self._lost), 0))
        usable = self._link.model.usable_lag
        more = (not slot.carried.item() or slot.lag.item() > usable for slot in slots)
        self._lost = np.append(self._lost, np.fromiter(more, bool))
        return self._lost[steps]


def sources(columns: Columns) -> Steps:
    """Places in SOURCES. With neither, the actuator applies zero, its rest or its last input."""
    return np.select([columns["source"] == "packet", columns["source"] == "buffer"], [0, 1], 2)


class PlanAges:
    """The steps since the playing plan was sent, or NaN if none plays. Give it rows in order."""

    def __init__(self, link: CommandLink) -> None:
        self._are_recorded = link.records_ages
        self._last_packet = np.nan

    def of(self, columns: Columns) -> Array:
        if self._are_recorded:
            return np.asarray(columns["plan_age"])
        packet_steps = np.where(columns["source"] == "packet", columns["step"], np.nan)
        origins = np.fmax.accumulate(np.append(self._last_packet, packet_steps))
        self._last_packet = origins[-1]
        return np.where(_is_playing(columns), columns["step"] - origins[1:], np.nan)


class BufferDepth:
    """The later steps for which the actuator holds an input, from the length of the kind's plans.

    Give it the rows in order. The depth is NaN where the rows cannot tell it.
    """

    def __init__(self, link: CommandLink) -> None:
        self._scenario, self._holds = link.scenario, link.rules.holds
        self._ages = PlanAges(link)

    @property
    def is_known(self) -> bool:
        """The user's own code may send plans of any length."""
        scenario = self._scenario
        return scenario.controller.kind in _ONE_VALUE_KINDS or scenario.kind.rule is None

    def of(self, columns: Columns) -> Array:
        steps = columns["step"]
        depths = np.maximum(self._last_step_of_plan(steps - self._ages.of(columns)) - steps, 0)
        if self._holds and not self._scenario.kind.packetised:
            # A zero that only ends a hold comes without a plan, and looks like one that has one.
            is_zero = (columns["source"] == "packet") & ~columns["command"].any(axis=1)
            depths[is_zero & (depths > 0)] = np.nan
        return np.where(_is_playing(columns), depths, 0.0)

    def _last_step_of_plan(self, origins: Array) -> Array:
        scenario = self._scenario
        kind, problem = scenario.kind, scenario.problem
        starts = origins + scenario.wiring.lead
        if kind.packetised:
            return starts + problem.horizon - 1
        if kind.rule is None and problem.protocol == "tp2":
            return (starts // problem.interval + 1) * problem.interval - 1
        return starts


def _is_playing(columns: Columns) -> Mask:
    return np.isin(columns["source"], ("packet", "buffer"))
