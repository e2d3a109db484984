"""Under exact timing: when each step's input took effect."""

from typing import NamedTuple

import numpy as np

from lossyloop.plant.model import Array
from lossyloop.reports.runs.links import Columns, CommandLink

DELAY_LABEL = "Delay from sample to effect [ms]"
TIMING_NOTE = (
    "The applied input is drawn from the moment it took effect. What the actuator played while it "
    "waited within a step for a late command is not drawn."
)


class Effect(NamedTuple):
    changes: Array  # the steps from each sample until that row's `applied` held
    delays: Array  # ms from the sample of the command that took effect; NaN if none did


class Effects:
    """Give it the rows in order."""

    def __init__(self, link: CommandLink) -> None:
        scenario, rules = link.scenario, link.rules
        assert scenario.plant.dt
        self._dt, self._phase = scenario.plant.dt, link.model.phase
        self._lingers = not rules.holds and (rules.applies_expired or scenario.wiring.direct)
        self._last_arrival = np.nan

    def of(self, columns: Columns) -> Effect:
        arrivals = columns["took_effect"] / self._dt
        earlier = np.append(self._last_arrival, arrivals[:-1])
        self._last_arrival = arrivals[-1]
        # A last value lasts for a period from its arrival, and only then does the actuator rest.
        is_resting = np.isin(columns["source"], ("zero", "rest")) & self._lingers
        changes = np.where(np.isnan(arrivals) & is_resting, earlier, arrivals)
        delays = 1e3 * self._dt * (columns["plan_age"] + arrivals)
        return Effect(np.nan_to_num(changes, nan=self._phase), delays)
