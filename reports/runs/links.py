"""Each link of a run by its name, and its own columns of the record."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lossyloop.actuator.buffer import ActuatorRules, Steps
from lossyloop.channel.link import LinkModel
from lossyloop.reports.runs.panels import Rows, has_column
from lossyloop.scenario.resolved import Scenario

Columns = dict[str, NDArray[Any]]  # under the names that they have where there is one link

_OF_AN_ACTUATOR = ("sent", "delivered", "source", "plan_age", "took_effect")


def of_link(column: str, name: str) -> str:
    return f"{column}.{name}" if name else column


def link_names(links: Any) -> tuple[str, ...]:
    return ("",) if len(links) == 1 else tuple(link.name for link in links)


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


class SensorLink(NamedTuple):
    name: str  # empty if it is the only one
    period: int  # steps
    first_arrival: int  # the earliest step in which a measurement can come

    def is_silent(self, rows: Rows) -> NDArray[np.bool_]:
        return np.asarray(rows[of_link("sensed", self.name)] == 0)


def command_links(scenario: Scenario) -> list[CommandLink]:
    actuators = scenario.wiring.actuators
    links = zip(link_names(actuators), actuators, scenario.command_links, strict=True)
    return [
        CommandLink(scenario, number, name, actuator.inputs, model, actuator.rules)
        for number, (name, actuator, model) in enumerate(links)
    ]


def sensor_links(scenario: Scenario) -> list[SensorLink]:
    sensors = scenario.wiring.sensors
    return [
        SensorLink(name, sensor.period, sensor.phase + sensor.link.shortest_lag)
        for name, sensor in zip(link_names(sensors), sensors, strict=True)
    ]
