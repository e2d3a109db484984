"""The exact figures of a linear controller at their worst, each from the case that limits it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.stability.verdict import Verdict
from lossyloop.scenario.uncertainty.verdict import gravity, in_case
from lossyloop.study.analysis.margins import ExactFigures, exact_figures

Named = tuple[str, ExactFigures]

_DELAY_MARGIN = (
    "delay_margin_steps",
    "delay_margin_seconds",
    "delay_margin_at_least",
    "delay_margin_at_least_seconds",
)


class CheckedCase(NamedTuple):
    name: str
    verdict: Verdict
    predicted_cost: float | None = None
    growth: float | None = None


class WorstFigures(NamedTuple):
    own: ExactFigures | None
    other_rounding: ExactFigures | None
    cases: list[CheckedCase]  # empty without [uncertainty]


def worst_figures(scenario: Scenario) -> WorstFigures:
    if scenario.uncertainty is None:
        return WorstFigures(*exact_figures(scenario), [])
    owns: list[Named] = []
    others: list[Named] = []
    cases = []
    for name, case in scenario.cases:
        own, other = exact_figures(case)
        if own and other and case.rounded_up and not scenario.other_rounding:
            own = _worst([(name, own), (name, other)], named=False)  # no other line would tell
        if own:
            owns.append((name, own))
            others.append((name, other or own))
        figures = (own.predicted_cost, own.mean_square_growth) if own else ()
        cases.append(CheckedCase(name, case.verdict, *figures))
    if not owns:
        return WorstFigures(None, None, cases)
    own = _worst(owns)
    own.mean_square_stable = scenario.verdict.mean_square_stable
    return WorstFigures(own, _worst(others) if scenario.other_rounding else None, cases)


def worst_case(cases: Sequence[CheckedCase]) -> str | None:
    """None if neither a verdict nor an exact figure tells them apart."""

    def badness(case: CheckedCase) -> tuple[bool, float, float, int]:
        verdict = case.verdict
        figures = case.predicted_cost or 0.0, case.growth or 0.0
        return verdict.may_be_unstable, *figures, gravity(verdict)

    ranks = set(map(badness, cases))
    return None if len(ranks) < 2 and not any(max(ranks)[:3]) else max(cases, key=badness).name


def _worst(cases: Sequence[Named], *, named: bool = True) -> ExactFigures:
    worst = ExactFigures(cases[0][1].critical_delivery_key)

    def take(keys: Sequence[str], size: Callable[[ExactFigures], float | None]) -> None:
        """A case with no figure leaves the worst unknown, unless another's is infinite."""

        def rank(case: Named) -> tuple[bool, bool, bool, float]:
            value, is_unstable = size(case[1]), case[1].mean_square_stable is False
            return value == math.inf, value is None, is_unstable, value or 0.0

        name, figures = max(cases, key=rank)
        for key in keys:
            setattr(worst, key, getattr(figures, key))
            if reason := figures.no_exact_figure.get(key):
                worst.no_exact_figure[key] = in_case(name, reason) if named else reason

    take(["mean_square_growth", "mean_square_stable"], lambda each: each.mean_square_growth)
    take(["predicted_cost"], lambda each: each.predicted_cost)
    take(["critical_delivery"], lambda each: each.critical_delivery)
    take(_DELAY_MARGIN, _lack_of_delay_margin)
    uppers = [each.critical_delivery_upper for _, each in cases if each.critical_delivery_upper]
    if uppers and worst.critical_delivery is not None:
        if min(uppers) > worst.critical_delivery:
            worst.critical_delivery_upper = min(uppers)
        else:
            worst.critical_delivery = None
            worst.no_exact_figure["critical_delivery"] = "no one delivery suits all the cases"
    for key in cases[0][1].critical_deliveries:
        ranges = [each.critical_deliveries.get(key, (math.inf, None)) for _, each in cases]
        lowest = max(low for low, _ in ranges)
        highest = min((high for _, high in ranges if high), default=None)
        if lowest < (highest or math.inf):
            worst.critical_deliveries[key] = lowest, highest
    return worst


def _lack_of_delay_margin(figures: ExactFigures) -> float | None:
    if figures.delay_margin_at_least is None:
        return None
    return -(figures.delay_margin_at_least_seconds or figures.delay_margin_at_least)
