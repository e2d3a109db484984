"""The loops that one controller must meet: it is designed for the first, and kept for all."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lossyloop.scenario.keys.matrix import MatrixValue
from lossyloop.scenario.tables.link import ChannelTable
from lossyloop.scenario.truth import Truth
from lossyloop.scenario.uncertainty.ranges import AS_MODELLED, Deviation, Uncertainty

if TYPE_CHECKING:
    from lossyloop.scenario.resolved import Scenario


class Case(NamedTuple):
    name: str  # such as "gain +20%, delay +0.02 s"
    scenario: "Scenario"  # it has no [uncertainty]


def cases_of(scenario: "Scenario", uncertainty: Uncertainty | None = None) -> list[Case]:
    """The first is "as modelled". All have the scenario's seed, and so its random draws.

    An `uncertainty` of gain and delay may stand in for the scenario's own.
    """
    uncertainty = uncertainty or scenario.uncertainty
    if uncertainty is None:
        return [Case(AS_MODELLED, scenario)]
    longest_delay = max(_longest_delay(actuator.channel) for actuator in scenario.actuators)
    deviations = uncertainty.deviations(scenario.plant.inputs, longest_delay)
    return [Case(each.name, deviated(scenario, each)) for each in deviations]


def deviated(scenario: "Scenario", deviation: Deviation) -> "Scenario":
    """The loop of `scenario` on a rig that differs so. An override of it keeps the deviation."""
    truth = scenario.truth
    if deviation.model:
        assert scenario.uncertainty is not None
        truth = scenario.uncertainty.models[deviation.model - 1]
    if deviation.parameters:
        assert truth is not None
        truth = replace(truth, parameters={**truth.parameters, **dict(deviation.parameters)})
    if deviation.gains:
        truth = (truth or Truth(scenario.plant, noisy=True)).scaled(np.array(deviation.gains))
    if deviation.delay:
        channels = [_delayed(actuator.channel, deviation.delay) for actuator in scenario.actuators]
        scenario = scenario.on_links(channels)
    return replace(scenario, truth=truth, uncertainty=None, deviation=deviation)


def _longest_delay(channel: ChannelTable) -> float:
    """Of those that `_delayed` moves."""
    if isinstance(channel.delays, MatrixValue):
        return float(np.nanmax(channel.delays.array, initial=0.0))
    if isinstance(channel.histogram, MatrixValue):
        return float(channel.histogram.array[:, 0].max())
    return channel.delay


def _delayed(channel: ChannelTable, seconds: float) -> ChannelTable:
    """Every packet takes so much longer, but none less than no time."""
    if isinstance(channel.delays, MatrixValue):
        delays = np.maximum(channel.delays.array + seconds, 0)
        return channel.model_copy(update={"delays": MatrixValue(delays)})
    if isinstance(channel.histogram, MatrixValue):
        rows = np.maximum(channel.histogram.array + np.array([seconds, 0]), 0)
        return channel.model_copy(update={"histogram": MatrixValue(rows)})
    return channel.model_copy(update={"delay": max(channel.delay + seconds, 0.0)})
