"""The search for the best of a family of controllers, by exact costs or a few short paths.

Most cases never decide anything. So the search starts with the loop as modelled, and takes in
another case only when that is the worst for the best controller so far.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.load import load_scenario
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.stability.loops import is_linear
from lossyloop.scenario.uncertainty.ranges import AS_MODELLED
from lossyloop.study.analysis.margins import exact_cost
from lossyloop.study.comparing.cases import RUINOUS, as_modelled, other_cases
from lossyloop.study.comparing.families import Family, Point, Tuning
from lossyloop.study.comparing.spans import Span
from lossyloop.study.comparing.trials import Candidate, Trial, TrialRunner

_PATHS, _PATHS_OF_CODE = 16, 3
_OTHER_SEED = 1 << 20
_SHARE_COUNTED, _LEAST_COUNTED = 1 / 3, 200  # of the counted steps, in a short path
_BEARABLE = 0.85 * RUINOUS  # so that other paths do not find the result ruined
_WORTH_A_CHANGE = 1.02  # times cheaper
_SATURATED = 1.5  # times the exact cost, which knows nothing of the input bounds
_BEYOND_THE_BEST = 2  # decades, after which a scan ends
_SIMPLEX = 0.3  # decades
_TRIES_PER_FACTOR = 30


class Search:
    def __init__(
        self, base: Scenario, family: Family, span: Span, paths: int, runner: TrialRunner
    ) -> None:
        self._base = base
        # On the paths of the race, a tuning that only fits their draws would look better.
        self._seed = base.seed ^ _OTHER_SEED
        self._family, self._runner, self._span = family, runner, _short(span)
        self._paths = min(paths, _PATHS_OF_CODE if base.user_files else _PATHS)
        self._is_exact = not span.is_task
        self._untuned: Point = (0.0,) * len(family.bounds)
        self._cases: dict[Point, dict[str, Scenario]] = {}
        self._costs: dict[Point, dict[str, float]] = {}

    def run(self) -> Tuning:
        found = self._search()
        if self._is_exact and self._is_saturated(found.best):
            self._is_exact, self._costs = False, {}
            found = self._search()
        return found

    def _search(self) -> Tuning:
        active = [AS_MODELLED]
        best = boldest = self._minimum(active, self._untuned)
        while cases := self._cases_at(best):
            self._measure([best], list(cases))
            costs = self._costs[best]
            worst = max(costs, key=costs.__getitem__)
            if self._score(best, active) >= self._score(best, [worst, *active]):
                break
            active.insert(0, worst)
            best = self._minimum(active, best)
        return Tuning(boldest, best, self._score(best, active), len(active) > 1)

    def _minimum(self, active: Sequence[str], start: Point) -> Point:
        """The untuned one, unless another is clearly better."""
        score = partial(self._score, names=active)
        best = start

        def improves(point: Point) -> bool:
            nonlocal best
            least = score(best)
            is_better = score(point, unless_over=least) < least
            best = point if is_better else best
            return is_better

        def look_ahead(points: Sequence[Point]) -> None:
            """Two cores try two points in the time of one."""
            least = score(best)
            hopeful = [point for point in points if self._known_score(point, active) < least]
            self._measure(hopeful, active[:1])

        scan = [(first, *start[1:]) for first in (0.0, *self._family.scan)]
        for index, point in enumerate(scan):
            if index % 2:
                look_ahead(scan[index : index + 2])
            improves(point)
            if score(best) < math.inf and point[0] >= max(best[0], 0) + _BEYOND_THE_BEST:
                break
        low, high = self._family.bounds[0]
        for stride in self._family.strides:
            near = (best[0] + stride, best[0] - stride)
            look_ahead([(first, *best[1:]) for first in near if low <= first <= high])
            for step in (stride, -stride):
                while low <= best[0] + step <= high and improves((best[0] + step, *best[1:])):
                    pass
        if len(best) > 1 and 0 < score(best) < math.inf:
            improves(self._simplex_minimum(active, best))
        bar = _WORTH_A_CHANGE * score(best)
        return self._untuned if score(self._untuned, unless_over=bar) <= bar else best

    def _simplex_minimum(self, active: Sequence[str], start: Point) -> Point:
        from scipy.optimize import minimize

        size, least = len(start), self._score(start, active)
        # Each corner lies towards the middle of the bounds, which would else flatten the simplex.
        towards = np.where(np.mean(self._family.bounds, axis=1) > start, 1, -1)
        simplex = start + _SIMPLEX * np.vstack([np.zeros(size), np.diag(towards)])
        found = minimize(
            lambda point: min(self._score(tuple(point.tolist()), active) / least, 1e100),
            start,
            method="Nelder-Mead",
            bounds=self._family.bounds,
            options={
                "initial_simplex": simplex,
                "maxfev": _TRIES_PER_FACTOR * size,
                "xatol": 0.05,
                "fatol": 0.003,
            },
        )
        return tuple(found.x.tolist())

    def _score(self, point: Point, names: Sequence[str], unless_over: float = math.inf) -> float:
        """With [uncertainty], the worst cost. Else that as modelled, unless a case ruins it."""
        if not self._cases_at(point):
            return math.inf
        # The first is the likeliest to decide.
        for some in (names[:1], names[1:]):
            if self._known_score(point, names) <= unless_over:
                self._measure([point], some)
        return self._known_score(point, names)

    def _known_score(self, point: Point, names: Sequence[str]) -> float:
        """From those of the cases that have been tried, so the whole score is no less."""
        score = 0.0
        for name, cost in self._costs.get(point, {}).items():
            counts_whole = name == AS_MODELLED or self._base.uncertainty
            if name in names:
                score = max(score, cost / (1 if counts_whole else _BEARABLE))
        return score

    def _cases_at(self, point: Point) -> dict[str, Scenario]:
        """None at all, if that controller cannot be built."""
        if point not in self._cases:
            settings = self._family.settings(point) | {"run.seed": self._seed}
            try:
                scenario = load_scenario(self._base, settings)
                scenario.require_accuracy()
                self._cases[point] = {AS_MODELLED: as_modelled(scenario)} | other_cases(scenario)
            except ScenarioError:
                self._cases[point] = {}
        return self._cases[point]

    def _measure(self, points: Sequence[Point], names: Sequence[str]) -> None:
        unknown = {}
        for point, name in product(points, names):
            costs, cases = self._costs.setdefault(point, {}), self._cases_at(point)
            if name in costs or not cases:
                continue
            exact = self._exact_cost(cases[name])
            if exact is None:
                unknown[point, name] = cases[name]
            else:
                costs[name] = exact
        simulated = self._simulated(list(unknown.values()))
        for (point, name), cost in zip(unknown, simulated, strict=True):
            self._costs[point][name] = cost

    def _exact_cost(self, scenario: Scenario) -> float | None:
        if not is_linear(scenario):
            return None
        if scenario.verdict.may_be_unstable:
            return math.inf
        return exact_cost(scenario) if self._is_exact else None

    def _simulated(self, scenarios: Sequence[Scenario]) -> list[float]:
        trials = [
            Trial(Candidate("", {}, scenario), self._span, gives_up=True) for scenario in scenarios
        ]
        self._runner.run_quietly(dict.fromkeys(trials, self._paths))
        return [trial.mean_cost(self._paths) for trial in trials]

    def _is_saturated(self, point: Point) -> bool:
        scenario = self._cases_at(point).get(AS_MODELLED)
        exact = scenario and self._exact_cost(scenario)
        return bool(scenario and exact and self._simulated([scenario])[0] > _SATURATED * exact)


def _short(span: Span) -> Span:
    counted = max(round(_SHARE_COUNTED * (span.steps - span.warmup)), _LEAST_COUNTED)
    return span if span.is_task else replace(span, steps=min(span.warmup + counted, span.steps))
