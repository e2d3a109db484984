"""How far the plant's gain may change before a linear loop is unstable on its link."""

from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from lossyloop.controller.stability import mean_square
from lossyloop.controller.stability.jump_system import NoFigure
from lossyloop.controller.stability.moments import EFFORT, Effort
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.stability.timed_loops import linear_loop
from lossyloop.scenario.uncertainty.cases import deviated
from lossyloop.scenario.uncertainty.ranges import Deviation

# They are tried in order, since stability that is lost at one gain can return at another.
_FACTORS = (1.1, 1.2, 1.35, 1.5, 1.75, 2, 2.5, 3, 4, 5, 7, 10, 15, 20, 30, 50, 100, 300, 1000)


class GainMargin(NamedTuple):
    """The loop is stable in mean square from its own gain to `factor` times that."""

    factor: float
    is_edge: bool  # if not, the search ended there, and the margin may be wider


class GainMargins(NamedTuple):
    lower: GainMargin
    upper: GainMargin


def gain_margins(scenario: Scenario) -> GainMargins | None:
    """For all inputs together, in the worst case and rounding. None unless the loop is stable."""
    if not scenario.verdict.mean_square_stable:
        return None
    loops = [loop for _, case in scenario.cases for loop in (case, case.rounded_up) if loop]
    return GainMargins(
        lower=max(_margin(loop, [1 / factor for factor in _FACTORS]) for loop in loops),
        upper=min(_margin(loop, list(_FACTORS)) for loop in loops),
    )


def _margin(scenario: Scenario, factors: list[float]) -> GainMargin:
    effort = Effort(EFFORT / 10)

    @cache
    def clearance(factor: float) -> float:
        loop = deviated(scenario, Deviation(gains=(factor,) * scenario.plant.inputs))
        system = linear_loop(loop).on(loop.command_links)
        effort.spend(system.building_effort, system.size)  # for designing and building it
        return mean_square.clearance(system, effort)

    stable = 1.0
    with suppress(NoFigure), np.errstate(all="ignore"):
        for factor in factors:
            if not clearance(factor):  # just on the edge, perhaps
                factor **= 1.001
            if not clearance(factor):
                break
            if clearance(factor) < 0:
                return GainMargin(mean_square.crossing(clearance, factor, stable), is_edge=True)
            stable = factor
    return GainMargin(float(stable), is_edge=False)
