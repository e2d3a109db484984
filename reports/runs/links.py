"""Each link of a run by its name, and its own columns of the record."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lossyloop.actuator.buffer import ActuatorRules, Mask, Steps
from lossyloop.channel.link import LinkModel
from lossyloop.controller.estimation.sensing import Sensing
from lossyloop.protocol.ring import link_names, of_link
from lossyloop.reports.runs.panels import Rows, has_column
from lossyloop.scenario.resolved import Scenario

Columns = dict[str, NDArray[Any]]  # under the names that they have where there is one link

MEASUREMENTS = ("on time", "overdue")

_OF_AN_ACTUATOR = ("sent", "delivered", "source", "plan_age", "took_effect")


@dataclass(frozen=True, eq=False)
class CommandLink:
    scenario: Scenario
    number: int
    name: str  # empty if it is the only one
    inputs: Steps
    model: LinkModel
    rules: ActuatorRules

    @property
    def is_delayed(self) -> bool:
        """Whether the scenario expects packets after their own steps."""
        return self.scenario.wiring.late_plans or self.model.longest_lag > 0

    @property
    def records_ages(self) -> bool:
        """An actuator that drops late plans leaves the column of ages empty."""
        return self.is_delayed and self.rules.usable_lag > 0

    def columns(self, rows: Rows) -> Columns:
        names = {column: of_link(column, self.name) for column in _OF_AN_ACTUATOR}
        own = {column: rows[name] for column, name in names.items() if has_column(rows, name)}
        return {"step": rows["step"], "command": rows["command"][:, self.inputs], **own}


class SensorLink:
    def __init__(self, name: str, sensing: Sensing) -> None:
        self.name = name  # empty if it is the only one
        self.period = sensing.period
        first_due = sensing.phase + sensing.link.shortest_lag
        self._last_arrival = first_due - sensing.period

    def is_overdue(self, rows: Rows) -> Mask:
        """Whether no measurement has arrived for a whole period. Give it the rows in order."""
        steps = rows["step"]
        arrivals = np.where(rows[of_link("sensed", self.name)], steps, self._last_arrival)
        latest = np.maximum.accumulate(arrivals)
        self._last_arrival = int(latest[-1])
        return np.asarray(steps - latest >= self.period)


def command_links(scenario: Scenario) -> list[CommandLink]:
    actuators = scenario.wiring.actuators
    links = zip(link_names(actuators), actuators, scenario.command_links, strict=True)
    return [
        CommandLink(scenario, number, name, actuator.inputs, model, actuator.rules)
        for number, (name, actuator, model) in enumerate(links)
    ]


def sensor_links(scenario: Scenario) -> list[SensorLink]:
    sensors = scenario.wiring.sensors
    return list(map(SensorLink, link_names(sensors), sensors))
