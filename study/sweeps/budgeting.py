"""The poorest link on which a controller still meets an average cost."""

import math
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from lossyloop.channel.laws import MarkovLoss, bernoulli
from lossyloop.launch.runner import warn_about
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.load import Source, load_scenario
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.limits import Regulator
from lossyloop.study.estimates.doubts import DOUBTS, warnings_of
from lossyloop.study.estimates.statistics import t_factor
from lossyloop.study.sweeps.sweeping import Grid, Progress, log_warnings
from lossyloop.study.sweeps.workers import Workers

_COARSE_STEPS = 8
_FINE_STEPS = 1024  # the answer is a multiple of 1 / _FINE_STEPS
_USUAL_TRIALS = 20
_BOUND_DOUBTS = ("rough_bound", "biased_bound")  # a budget states no mean-square bound


def budget(
    scenario: Source = None,
    *,
    max_cost: float,
    paths: int = 400,
    warmup: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Find the poorest link on which the controller meets an average cost.

    Args:
        scenario: A Scenario, a TOML file's path, a mapping of tables, or None for the paper's.
        max_cost: The average cost to meet.
        paths: The number of Monte Carlo paths for each link that is tried, 2 or more.
        warmup: The number of first steps that are left out of the metrics.
        jobs: The number of worker processes; by default, one for each core.
        scheduler: The address of a Dask scheduler, whose workers take the place of `jobs`.

    Returns:
        What `lossyloop budget --json` prints. `delivery` is None if no link is good enough.
    """
    with Workers(jobs, scheduler) as workers:
        return search(load_scenario(scenario), max_cost, paths, warmup, workers)


def search(
    scenario: Scenario,
    max_cost: float,
    paths: int,
    warmup: int,
    workers: Workers,
    progress: Progress = lambda done, total: None,
) -> dict[str, Any]:
    """All trials share their random numbers, so the cost is a nearly smooth curve."""
    channel, key = scenario.channel, scenario.channel.law.delivery_key
    if key is None:
        raise ScenarioError(
            f"{scenario.name}: channel.kind is {channel.kind}, which has no probability to vary. "
            "For a trace, use the [channel] table that `lossyloop fit` gives."
        )
    if not (isinstance(max_cost, int | float) and 0 < max_cost < math.inf) or paths == 1:
        raise ScenarioError(
            f"A budget needs a finite {argument('max_cost')} above 0, "
            f"and at least 2 {argument('paths')}."
        )
    warn_about(scenario)
    regulator = Regulator(scenario)

    def simulate(changes: dict[str, Any]) -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as scratch:
            return Grid(scenario, {}, paths, warmup, changes).run(Path(scratch), workers).cells[0]

    @cache
    def trial(delivery: float) -> dict[str, Any]:
        cell = simulate({f"channel.{key}": delivery})
        done = trial.cache_info().currsize + 1
        progress(done, max(done + 1, _USUAL_TRIALS))
        return cell

    def losses(delivery: float) -> MarkovLoss:
        return scenario.link_of(channel.with_delivery(delivery)).effective_losses

    def within_limit(delivery: float) -> bool:
        return regulator.limit(losses(delivery)) <= max_cost

    def meets(standard_errors: float) -> Callable[[float], bool]:
        def test(delivery: float) -> bool:
            # A short or lucky run can cost less than any controller does in the long run.
            if not within_limit(delivery):
                return False
            cell = trial(delivery)
            cost = cell["average_cost"] + standard_errors * cell["average_cost_stderr"]
            return not cell["diverged"] and bool(cost <= max_cost)

        return test

    delivery = _lowest(meets(0))
    chosen = trial(1.0 if delivery is None else delivery)
    delivery_low = _lowest(meets(-t_factor(paths)))
    if delivery_low:
        delivery_low -= 1 / _FINE_STEPS  # the search rounds up
    delivery_high = _lowest(meets(t_factor(paths)))
    doubts = set(chosen["doubts"])
    if delivery and trial(delivery - 1 / _FINE_STEPS)["diverged"]:
        # The unluckiest path set the answer, and a standard error says nothing about that.
        doubts.add("heavy_tails")
    perfect = None
    if delivery is None and losses(1.0).mean_delivery < 1 - 1e-12:
        cell = simulate({"channel": {"kind": "bernoulli", "delivery": 1}})
        perfect = {name: cell[name] for name in ("average_cost", "average_cost_stderr", "diverged")}
    floor = regulator.limit(bernoulli(1))
    found = {
        "key": f"channel.{key}",
        "max_cost": max_cost,
        "delivery": delivery,
        "delivery_low": delivery_low,
        "delivery_high": delivery_high,
        "average_cost": chosen["average_cost"],
        "average_cost_stderr": chosen["average_cost_stderr"],
        "diverged": chosen["diverged"],
        "perfect_link_meets": meets(0)(1.0),
        "perfect_link": perfect,
        "perfect_link_limit": floor if math.isfinite(floor) else None,
        "limit_delivery": _lowest(within_limit, 2**20),
        "paths": paths,
        "warmup": warmup,
        "doubts": [name for name in DOUBTS if name in doubts and name not in _BOUND_DOUBTS],
    }
    found["warnings"] = warnings_of([found], "links")
    log_warnings(found)
    return found


def _lowest(good: Callable[[float], bool], resolution: int = _FINE_STEPS) -> float | None:
    """A coarse scan comes first, since a better link does not always mean a lower cost."""
    coarse = (step / _COARSE_STEPS for step in range(_COARSE_STEPS + 1))
    high = next((delivery for delivery in coarse if good(delivery)), None)
    if high is None or high == 0:
        return high
    low = high - 1 / _COARSE_STEPS
    while high - low > 1 / resolution:
        middle = (low + high) / 2
        if good(middle):
            high = middle
        else:
            low = middle
    return high
