"""What a sweep states of a cell, or of a pair of cells: figures, and their diagnostics."""

import math
from collections.abc import Iterable

import numpy as np

from lossyloop.channel.laws import MarkovLoss
from lossyloop.controller.splitting import UNIT_TOLERANCE
from lossyloop.plant.model import Array
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.bounds.ages import ReplayedAges
from lossyloop.study.analysis.bounds.feedback import PERFECT_LINK, Feedback
from lossyloop.study.analysis.lower_bound import (
    lower_bound,
    non_gaussian_noise,
    regulator_of,
    tp1_lower_bound,
)
from lossyloop.study.estimates import peaks, settling, tails
from lossyloop.study.estimates.statistics import (
    AVERAGED,
    Estimate,
    Mean,
    Sample,
    estimates,
    metric_matrix,
)
from lossyloop.study.sweeps.paths import HALVES, QUARTERED, Arrays
from lossyloop.study.sweeps.results import GRAVE, Cell, Difference

# The metrics that a large state drives up. The others are counts, or are held by the input bound.
_UNBOUNDED = ("average_cost", "mean_square_state", "actuator_energy")
# Diagnostics of a cell that its differences from other cells share.
_SHARED = ("diverged", *GRAVE, "no_long_run", "short_run", "heavy_tails")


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
) -> Cell:
    metrics = estimates(tally.metrics)
    peak, peak_diagnostic = _mean_square_bound(scenario, tally, warmup)
    metrics["mean_square_bound"] = peaks.at_least(peak, metrics["mean_square_state"])
    cell = Cell(
        metrics=metrics,
        steps=scenario.steps,
        paths=tally.metrics.count,
        diverged=tally.diverged,
        solver_fallbacks=tally.fallbacks,
        softened_steps=tally.softened,
        **scenario.verdict.record(),
        lower_bound=lower_bound(scenario, warmup),
        tp1_lower_bound=tp1_lower_bound(scenario),
        non_gaussian_noise=non_gaussian_noise(scenario),
    )
    if scenario.verdict.may_be_unstable:
        cell.diagnostics.append(scenario.verdict.status)
    elif fails_rounded_up:
        cell.diagnostics.append("rounding")
    if tally.diverged:
        cell.diagnostics.append("diverged")
    elif math.inf in (cell.lower_bound, cell.tp1_lower_bound):
        cell.diagnostics.append("no_long_run")
    else:
        length = _length_diagnostic(scenario, tally, cell.cost, warmup)
        tail = "heavy_tails" if _has_heavy_tails(scenario, tally, cell, warmup) else None
        cell.diagnostics += filter(None, (length, tail, peak_diagnostic))
    return cell


def describe_difference(gaps: Sample, cell: Cell, baseline: Cell) -> Difference:
    diagnostics = [name for name in _SHARED if name in cell.diagnostics + baseline.diagnostics]
    sizes = [baseline.metrics.get(name, [math.nan])[0] for name in AVERAGED]
    if not diagnostics and _is_skewed(gaps, 1e-6 * np.array(sizes)):
        diagnostics = ["rare_differences"]
    return Difference(metrics=estimates(gaps), diagnostics=diagnostics)


def _mean_square_bound(
    scenario: Scenario, tally: Tally, warmup: int
) -> tuple[Estimate, str | None]:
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
    if feedback.is_replayed and _replays_seldom(feedback, len(means)):
        ages = ReplayedAges(scenario.link, feedback.before_commands, scenario.steps)
        peak = peaks.with_suspect(peak, whole, peaks.after_greatest_age(ages.mean_ages(), warmup))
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


def _length_diagnostic(scenario: Scenario, tally: Tally, cost: Estimate, warmup: int) -> str | None:
    trends = [settling.measured_trend(each) for each in tally.trends.values() if each.count]
    for exact_trend in (settling.ideal_trend, settling.outage_trend, settling.filter_trend):
        trends.append(exact_trend(scenario, warmup))
    return settling.judge(trends, cost.stderr / cost.value if cost.value else 0.0, warmup)


def _has_heavy_tails(scenario: Scenario, tally: Tally, cell: Cell, warmup: int) -> bool:
    if _is_skewed(tally.metrics, 0.005 * tally.metrics.value):
        return True
    regulator = regulator_of(scenario)
    feedback = Feedback.of(scenario)
    steps = scenario.steps - warmup
    grows = scenario.problem.modes.spectral_radius > 1 + UNIT_TOLERANCE
    if not feedback.is_single and grows and tails.has_wild_outages_together(regulator, feedback):
        return True
    for name, link in feedback.links.items():
        # A record has the same outages on every path.
        if link is PERFECT_LINK or not isinstance(link.losses, MarkovLoss):
            continue
        losses = link.losses if link.is_replayed else link.effective_losses
        if feedback.is_single and tails.has_wild_outages(regulator, losses):
            return True
        if tails.has_unseen_bursts(regulator, feedback, name, cell.paths, steps, cell.cost.stderr):
            return True
    return False


def _is_skewed(sample: Sample, negligible: Array) -> bool:
    found = dict(zip(AVERAGED, tails.skewed(sample, negligible), strict=True))
    return any(found[name] for name in _UNBOUNDED)
