"""The signals of a run that get a panel each, and their values at each step."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lossyloop.plant.model import Array
from lossyloop.plant.signals import Signal
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.tables.sensors import output_signals

Rows = NDArray[np.void]  # of steps.csv


def has_column(rows: Rows, name: str) -> bool:
    return name in (rows.dtype.names or ())


class Limits(NamedTuple):
    """A side without one is infinite."""

    lower: float = -math.inf
    upper: float = math.inf


@dataclass(frozen=True, eq=False)
class StatePanel:
    """A state, or a combination of states that is tracked or is a named output."""

    signal: Signal
    row: Array  # the value is row @ x
    limits: Limits
    setpoint: int | None = None  # its place among the setpoints
    target: float | None = None  # where it is held, in a loop without setpoints

    def series(self, rows: Rows) -> dict[str, Array]:
        found = {"true": self._combine(rows["x"])}
        if has_column(rows, "estimate"):
            found["estimate"] = self._combine(rows["estimate"])
        if self.setpoint is not None:
            found["setpoint"] = rows["reference"][:, self.setpoint]
        return found

    def _combine(self, states: NDArray[Any]) -> Array:
        used = np.flatnonzero(self.row)  # so that another state's NaN does not spread
        return np.asarray(states[:, used] @ self.row[used])


@dataclass(frozen=True, eq=False)
class InputPanel:
    signal: Signal
    place: int
    limits: Limits
    target = None

    def series(self, rows: Rows) -> dict[str, Array]:
        return {
            "commanded": rows["command"][:, self.place],
            "applied": rows["applied"][:, self.place],
        }


Panel = StatePanel | InputPanel


def state_panels(scenario: Scenario) -> list[StatePanel]:
    """The outputs and tracked signals that are no state, and then the states."""
    plant = scenario.plant
    limits = [Limits()] * plant.states
    if plant.limits:
        limits = list(map(Limits, plant.limits.lower.tolist(), plant.limits.upper.tolist()))
    panels = list(map(StatePanel, plant.state_signals, np.eye(plant.shown, plant.states), limits))

    def place_of(signal: Signal, row: Array) -> int:
        for place, panel in enumerate(panels):
            if np.array_equal(panel.row, row):
                return place
        panels.append(StatePanel(signal, row, Limits()))
        return len(panels) - 1

    outputs = [(row, bool(table.outputs)) for table in scenario.sensors for row in table.sensor.C]
    for signal, (row, is_named) in zip(output_signals(scenario.sensors), outputs, strict=True):
        if is_named:
            place = place_of(signal, row)
            if not plant.state_labels:
                panels[place] = replace(panels[place], signal=signal)
    if reference := scenario.setting.reference:
        for number, row in enumerate(reference.track):
            place = place_of(reference.signals[number], row)
            panels[place] = replace(panels[place], setpoint=number)
    else:
        target = plant.resting_point.state
        panels = [replace(panel, target=float(panel.row @ target)) for panel in panels]
    return panels[plant.shown :] + panels[: plant.shown]


def input_panels(scenario: Scenario) -> list[InputPanel]:
    plant = scenario.plant
    bounds = map(Limits, plant.u_min.tolist(), plant.u_max.tolist())
    return list(map(InputPanel, plant.input_signals, range(plant.inputs), bounds))
