"""A sweep's cell at its worst: each figure is that of the case in which it is highest."""

import math
from collections.abc import Sequence

from msgspec.structs import replace

from lossyloop.scenario.resolved import Scenario
from lossyloop.study.sweeps.paths import Arrays
from lossyloop.study.sweeps.results import CaseCost, Cell

_HARMLESS = ("null_control_percent",)  # it follows the cost


class WorstCell:
    def __init__(self, scenario: Scenario, cells: Sequence[Cell]) -> None:
        """`cells` has one for each case."""
        self._scenario, self._cells = scenario, cells
        self._worst = max(range(len(cells)), key=self._badness)
        # A metric that a diverged case lacks has no worst value.
        names = [name for name in cells[0].metrics if all(name in each.metrics for each in cells)]
        self.case_of = {name: self._highest(name) for name in names}

    @property
    def cell(self) -> Cell:
        cells, cases = self._cells, self._scenario.cases
        worst, nominal = cells[self._worst], cells[0]
        diagnostics = [name for cell in (worst, *cells) for name in cell.diagnostics]
        return replace(
            worst,
            metrics={name: cells[case].metrics[name] for name, case in self.case_of.items()},
            diagnostics=list(dict.fromkeys(diagnostics)),
            solver_fallbacks=sum(cell.solver_fallbacks for cell in cells),
            softened_steps=sum(cell.softened_steps or 0 for cell in cells),
            **self._scenario.verdict.record(),
            # The bound is of the model, so only that of the first case surely holds.
            lower_bound=nominal.lower_bound,
            tp1_lower_bound=nominal.tp1_lower_bound,
            worst_case=cases[self._worst].name,
            cases=[
                CaseCost(case.name, *cell.cost, cell.diverged, case.scenario.verdict.status)
                for case, cell in zip(cases, cells, strict=True)
            ],
        )

    def batch(self, results: Sequence[Arrays]) -> Arrays:
        """From the same paths in each case. Cells are paired and ranked by these."""
        highest = {
            name: results[case][name] for name, case in self.case_of.items() if name in results[0]
        }
        return results[self._worst] | highest

    def _badness(self, case: int) -> tuple[int, bool, float]:
        is_unstable = self._scenario.cases[case].scenario.verdict.may_be_unstable
        return self._cells[case].diverged, is_unstable, self._size("average_cost", case)

    def _highest(self, metric: str) -> int:
        if metric in _HARMLESS:
            return self._worst
        return max(range(len(self._cells)), key=lambda case: self._size(metric, case))

    def _size(self, metric: str, case: int) -> float:
        value = self._cells[case].metrics[metric].value
        return math.inf if math.isnan(value) else value
