"""The loops, besides the one as modelled, that a candidate must meet with its design unchanged."""

from typing import Any

import numpy as np

from lossyloop.plant.model import Limits
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.uncertainty.cases import deviated
from lossyloop.scenario.uncertainty.ranges import Deviation

ROUNDED_UP = "delays rounded up"
USUAL_GAIN_ERROR = 0.2
MOST_STATES_FOR_ALL = 8  # of a plant on which it is quick to try every candidate in every way
RUINOUS = 3  # times the cost as modelled. One more step of delay adds something to any loop's.


def as_modelled(scenario: Scenario) -> Scenario:
    return scenario.cases[0].scenario


def other_cases(scenario: Scenario) -> dict[str, Scenario]:
    """By their names: those of [uncertainty], or else the usual ones."""
    if scenario.uncertainty:
        cases = dict(scenario.cases[1:])
    else:
        cases = {each.name: deviated(scenario, each) for each in _usual_deviations(scenario)}
    rounded_up = as_modelled(scenario).rounded_up
    return cases | ({ROUNDED_UP: rounded_up} if rounded_up else {})


def far_limits(scenario: Scenario) -> Limits | None:
    """Beyond these, an unstable plant is lost. To follow it further takes very hard solves."""
    limits, start = scenario.plant.limits, scenario.plant.x0
    if limits is None or scenario.problem.modes.lyapunov_stable:
        return None
    lower, upper = np.minimum(limits.lower, start), np.maximum(limits.upper, start)
    reach = upper - lower  # infinite for a state with fewer than two limits
    return Limits(lower - reach, upper + reach)


def slowest_link(scenario: Scenario) -> dict[str, Any] | None:
    """[channel] as in the cases with most delay. None if they add none, or it replays a log.

    Several actuators may each have a link of their own, which no one table describes.
    """
    if len(scenario.actuators) > 1:
        return None
    usual = (scenario.plant.dt or 1.0) * _has_delay(scenario)
    more = scenario.uncertainty.delay if scenario.uncertainty else usual
    channel = scenario.actuators[0].channel
    if not more or channel.delays is not None or scenario.link.is_replayed:
        return None
    return channel.stored() | {"delay": float(f"{channel.delay + more:.12g}")}


def _has_delay(scenario: Scenario) -> bool:
    return any(link.transits.longest > 0 for link in scenario.links.values())


def _usual_deviations(scenario: Scenario) -> list[Deviation]:
    """The gain of all the inputs is off alike, with and without one more step of delay."""
    delays = (0.0, scenario.plant.dt or 1.0) if _has_delay(scenario) else (0.0,)
    return [
        Deviation(gains=(gain,) * scenario.plant.inputs, delay=delay)
        for delay in delays
        for gain in (1 - USUAL_GAIN_ERROR, 1 + USUAL_GAIN_ERROR)
    ]
