"""What a sweep states of a cell, or of a pair of cells: figures, and the doubts about them."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from lossyloop.channel.laws import MarkovLoss
from lossyloop.plant.model import Array
from lossyloop.reports.wording import bound_caveat
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.ages import ReplayedAges
from lossyloop.study.analysis.lower_bound import (
    PERFECT_LINK,
    Feedback,
    Regulator,
    lower_bound,
    non_gaussian_noise,
    tp1_lower_bound,
)
from lossyloop.study.estimates import peaks, settling, tails
from lossyloop.study.estimates.statistics import AVERAGED, Mean, Sample, metric_matrix, named
from lossyloop.study.sweeps.paths import HALVES, QUARTERED, Arrays

# The metrics that a large state drives up. The others are counts, or are held by the input bound.
_UNBOUNDED = ("average_cost", "mean_square_state", "actuator_energy")
# Doubts about a cell that its differences from other cells share.
_SHARED = (
    "diverged",
    "unstable",
    "undecided",
    "rounding",
    "no_long_run",
    "short_run",
    "heavy_tails",
)


class Tally:
    """A cell's batches, summed."""

    def __init__(self, results: Iterable[Arrays]) -> None:
        self.metrics = Sample()
        self.squares = Mean()
        self.halves = {name: Mean() for name in HALVES}
        self.trends = {name: Sample() for name in QUARTERED}
        self.diverged = 0
        self.fallbacks = 0
        self.softened: int | None = 0  # None if a batch of an earlier release does not tell
        for result in results:
            self._add(result)

    def _add(self, result: Arrays) -> None:
        self.metrics.add(metric_matrix(result))
        self.squares.merge(len(result["diverged"]), result["square_mean"], result["square_spread"])
        self.diverged += int(result["diverged"].sum())
        self.fallbacks += int(result["solver_fallbacks"].sum())
        if self.softened is not None and "softened_steps" in result:
            self.softened += int(result["softened_steps"].sum())
        else:
            self.softened = None
        # Release 0.1.0 stored neither halves nor quarters.
        for name, half in self.halves.items():
            if f"{name}_paths" in result:
                count = int(result[f"{name}_paths"])
                half.merge(count, result[f"{name}_square_mean"], result[f"{name}_square_spread"])
        for name, trend in self.trends.items():
            if f"{name}_quarters" in result:
                trend.add(settling.trend_columns(result[f"{name}_quarters"]))


def describe_cell(
    scenario: Scenario, tally: Tally, warmup: int, *, fails_rounded_up: bool = False
) -> dict[str, Any]:
    metrics = named(tally.metrics)
    bound, bound_doubt = _bound(scenario, tally, warmup)
    mean = peaks.Peak(metrics["mean_square_state"], metrics["mean_square_state_stderr"])
    bound = peaks.at_least(bound, mean)
    cell: dict[str, Any] = {
        "steps": scenario.steps,
        "paths": tally.metrics.count,
        "diverged": tally.diverged,
        "solver_fallbacks": tally.fallbacks,
        "softened_steps": tally.softened,
        **metrics,
        "mean_square_bound": bound.value,
        "mean_square_bound_stderr": bound.stderr,
        **scenario.verdict.record(),
        "cost_limit": lower_bound(scenario, warmup),
    }
    if (tp1 := tp1_lower_bound(scenario)) is not None:
        cell["tp1_cost_limit"] = tp1
    caveat = bound_caveat(non_gaussian_noise(scenario))
    if caveat:
        cell["cost_limit_caveat"] = caveat
    if tally.diverged:
        doubts: list[str | None] = ["diverged"]
    elif math.inf in (cell["cost_limit"], cell.get("tp1_cost_limit")):
        doubts = ["no_long_run"]
    else:
        doubts = [
            _length_doubt(scenario, tally, cell, warmup),
            _tail_doubt(scenario, tally, cell, warmup),
            bound_doubt,
        ]
    if scenario.verdict.may_be_unstable:
        doubts.insert(0, scenario.verdict.status)
    elif fails_rounded_up:
        doubts.insert(0, "rounding")
    return cell | {"doubts": [doubt for doubt in doubts if doubt]}


def describe_difference(
    gaps: Sample, cell: Mapping[str, Any], baseline: Mapping[str, Any]
) -> dict[str, Any]:
    doubts = [doubt for doubt in _SHARED if doubt in cell["doubts"] + baseline["doubts"]]
    rounding = 1e-6 * np.array([baseline.get(name, math.nan) for name in AVERAGED])
    if not doubts and _is_lopsided(gaps, rounding):
        doubts = ["rare_differences"]
    return named(gaps) | {"doubts": doubts}


def _bound(scenario: Scenario, tally: Tally, warmup: int) -> tuple[peaks.Peak, str | None]:
    whole = tally.squares
    even, odd = tally.halves.values()
    means = whole.value[warmup:]
    stderrs = whole.stderr[warmup:]
    if not odd.count or even.count + odd.count < whole.count:
        return peaks.largest_mean(means, stderrs), "biased_bound"
    peak = peaks.crossed_peak(whole, even, odd, warmup)
    if settling.starts_high(scenario, warmup):
        peak = peaks.with_suspect(peak, whole, warmup)
    feedback = Feedback.of(scenario)
    if _replays_seldom(feedback, len(means)):
        ages = ReplayedAges(feedback.commands, feedback.measurements, scenario.steps)
        peak = peaks.with_suspect(peak, whole, peaks.after_oldest_news(ages.mean_ages(), warmup))
    if tails.too_few_for_peak(peak, means, stderrs) or peaks.is_unclear(peak, whole, warmup):
        return peak, "rough_bound"
    return peak, None


def _replays_seldom(feedback: Feedback, steps: int) -> bool:
    """An outage that comes round many times is found without help."""
    for link in feedback.links.values():
        has_outages = link.delays is not None or not link.losses.independent
        if link.is_replayed and has_outages and 10 * link.period > steps:
            return True
    return False


def _length_doubt(
    scenario: Scenario, tally: Tally, cell: Mapping[str, Any], warmup: int
) -> str | None:
    trends = [settling.measured_trend(each) for each in tally.trends.values() if each.count]
    for exact_trend in (settling.ideal_trend, settling.outage_trend, settling.filter_trend):
        trends.append(exact_trend(scenario, warmup))
    cost = cell["average_cost"]
    stderr = cell["average_cost_stderr"]
    return settling.judge(trends, stderr / cost if cost else 0.0, warmup)


def _tail_doubt(
    scenario: Scenario, tally: Tally, cell: Mapping[str, Any], warmup: int
) -> str | None:
    if _is_lopsided(tally.metrics, 0.005 * tally.metrics.value):
        return "heavy_tails"
    regulator = Regulator(scenario)
    feedback = Feedback.of(scenario)
    steps = scenario.steps - warmup
    for name, link in feedback.links.items():
        # A record has the same outages on every path.
        if link is PERFECT_LINK or not isinstance(link.losses, MarkovLoss):
            continue
        losses = link.losses if link.is_replayed else link.effective_losses
        if tails.has_wild_outages(regulator, losses) or tails.has_unseen_bursts(
            regulator, feedback, name, cell["paths"], steps, cell["average_cost_stderr"]
        ):
            return "heavy_tails"
    return None


def _is_lopsided(sample: Sample, negligible: Array) -> bool:
    found = dict(zip(AVERAGED, tails.lopsided(sample, negligible), strict=True))
    return any(found[name] for name in _UNBOUNDED)
