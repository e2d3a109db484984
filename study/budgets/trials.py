"""How a budget tries one link."""

import math
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.load import load_variants
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.stability.loops import is_linear
from lossyloop.study.analysis.margins import exact_cost
from lossyloop.study.sweeps.results import Cell
from lossyloop.study.sweeps.sweeping import Grid
from lossyloop.study.sweeps.workers import Workers


@dataclass(frozen=True)
class Trials:
    """All share their random numbers, so the cost is a nearly smooth curve."""

    paths: int
    warmup: int
    workers: Workers

    def checked_cost(self, scenario: Scenario, max_cost: object) -> float:
        """Refuses a wrong option before any work. By default the cost is that of [require]."""
        if max_cost is None and scenario.require:
            max_cost = scenario.require.max_cost
        if not (isinstance(max_cost, int | float) and 0 < max_cost < math.inf) or self.paths == 1:
            raise ScenarioError(
                f"A budget needs a finite {argument('max_cost')} above 0, or require.max_cost, "
                f"and at least 2 {argument('paths')}."
            )
        Grid(scenario, {}, self.paths, self.warmup)
        return max_cost

    def simulate(self, scenario: Scenario, changes: dict[str, Any]) -> Cell:
        grid = Grid(scenario, {}, self.paths, self.warmup, changes)
        return grid.run(None, self.workers).cells[0]


def costs_at_most(cell: Cell, max_cost: float, standard_errors: float) -> bool:
    """With so much room, and only if no path diverged and no rounding of delays flatters it."""
    is_sound = not (cell.diverged or "rounding" in cell.diagnostics)
    return is_sound and bool(cell.cost.value + standard_errors * cell.cost.stderr <= max_cost)


def long_run_cost(scenario: Scenario) -> float | None:
    """Exact, and without the input bounds. None if it is not known."""
    with threadpool_limits(1):
        return exact_cost(scenario) if is_linear(scenario) else None


def costliest_case(scenario: Scenario) -> str | None:
    """By the exact costs. None without [uncertainty]."""
    if scenario.uncertainty is None:
        return None
    return max(scenario.cases, key=lambda case: long_run_cost(case.scenario) or 0.0).name


def with_one_timing(scenario: Scenario, *, varies_delay: bool) -> Scenario:
    """Whatever link then takes the place of its own. A stated timing stays as it is."""
    return load_variants(scenario, [{}], prefers_exact=varies_delay or scenario.is_exact)[0]
