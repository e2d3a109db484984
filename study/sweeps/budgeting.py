"""The poorest link on which a controller still meets an average cost."""

import math
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from lossyloop.channel.link import LinkModel
from lossyloop.launch.runner import warn_about
from lossyloop.reports.diagnostics import DIAGNOSTICS, warnings_of
from lossyloop.reports.wording import bound_caveat
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.load import Source, load_scenario
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.stability.loops import is_linear
from lossyloop.study.analysis.lower_bound import (
    PERFECT_LINK,
    Feedback,
    Regulator,
    non_gaussian_noise,
)
from lossyloop.study.analysis.margins import exact_cost
from lossyloop.study.estimates.statistics import t_factor
from lossyloop.study.sweeps.knobs import Delay, Delivery, Good, knob_for
from lossyloop.study.sweeps.sweeping import Grid, Progress, log_warnings
from lossyloop.study.sweeps.workers import Workers

_USUAL_TRIALS = 20
_BOUND_DOUBTS = ("rough_bound", "biased_bound")  # a budget states no mean-square bound


def budget(
    scenario: Source = None,
    *,
    max_cost: float,
    key: str = "channel.delivery",
    paths: int = 400,
    warmup: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Find the poorest link on which the controller meets an average cost.

    Args:
        scenario: A Scenario, a TOML file's path, a mapping of tables, or None for the paper's.
        max_cost: The average cost to meet.
        key: What to search, as `--for` does: "channel.delivery", "channel.delay",
            "sensor.channel.delivery" or "sensor.channel.delay".
        paths: The number of Monte Carlo paths for each link that is tried, 2 or more.
        warmup: The number of first steps that are left out of the metrics.
        jobs: The number of worker processes; by default, one for each core.
        scheduler: The address of a Dask scheduler, whose workers take the place of `jobs`.

    Returns:
        What `lossyloop budget --json` prints. Its answer, `delivery` or `delay`, is None if no
        value is good enough.
    """
    with Workers(jobs, scheduler) as workers:
        return search(load_scenario(scenario), key, max_cost, paths, warmup, workers)


def search(
    scenario: Scenario,
    key: str,
    max_cost: float,
    paths: int,
    warmup: int,
    workers: Workers,
    progress: Progress = lambda done, total: None,
) -> dict[str, Any]:
    """All trials share their random numbers, so the cost is a nearly smooth curve."""
    key = str(key)
    if key.startswith("sensor.") and scenario.sensor is None:
        scenario = load_scenario(scenario, {"sensor.C": np.eye(scenario.plant.states)})
    knob = knob_for(scenario, key)
    if not (isinstance(max_cost, int | float) and 0 < max_cost < math.inf) or paths == 1:
        raise ScenarioError(
            f"A budget needs a finite {argument('max_cost')} above 0, "
            f"and at least 2 {argument('paths')}."
        )
    Grid(scenario, {}, paths, warmup)  # refuses a wrong count before the limit is asked for it
    warn_about(scenario)
    regulator = Regulator(scenario)
    feedback = Feedback.of(scenario)

    def simulate(changes: dict[str, Any]) -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as scratch:
            return Grid(scenario, {}, paths, warmup, changes).run(Path(scratch), workers).cells[0]

    @cache
    def trial(value: float) -> dict[str, Any]:
        cell = simulate({knob.key: value})
        done = trial.cache_info().currsize + 1
        progress(done, max(done + 1, _USUAL_TRIALS))
        return cell

    @cache
    def within_limit(value: float) -> bool:
        return regulator.bound(knob.feedback(feedback, value), warmup) <= max_cost

    @cache
    def variant(value: float) -> Scenario:
        return load_scenario(scenario, {knob.key: value})

    @cache
    def long_run_cost(value: float) -> float | None:
        """Exact, and without the input bounds."""
        with threadpool_limits(1):
            return exact_cost(variant(value)) if is_linear(scenario) else None

    def is_exact(value: float) -> bool:
        return long_run_cost(value) is not None and _has_no_input_bounds(scenario)

    def is_possible(value: float) -> bool:
        """A short or lucky run can cost less than the loop, or any other, does in the long run."""
        costs = map(long_run_cost, knob.on_the_way_to(value))
        return within_limit(value) and all((cost or 0) <= max_cost for cost in costs)

    def meets(standard_errors: float) -> Good:
        def test(value: float) -> bool:
            if is_exact(value) or not is_possible(value):
                return is_possible(value)
            cell = trial(value)
            cost = cell["average_cost"] + standard_errors * cell["average_cost_stderr"]
            is_sound = not (cell["diverged"] or "rounding" in cell["doubts"])
            return is_sound and bool(cost <= max_cost)

        return test

    # Nothing poorer than this can do, so a simulation has only to confirm it.
    edge = knob.poorest(is_possible, precisely=True) if is_linear(scenario) else None
    if edge is not None and long_run_cost(edge) is None:
        edge = None

    def poorest(good: Good) -> float | None:
        return edge if edge is not None and good(edge) else knob.poorest(good)

    answer = poorest(meets(0))
    wary, hopeful = (poorest(meets(sign * t_factor(paths))) for sign in (1, -1))
    low, high = knob.interval(hopeful, wary)
    if edge is not None and hopeful == edge and isinstance(knob, Delivery):
        low = edge
    shown = knob.best if answer is None else answer
    chosen: dict[str, Any]
    if is_exact(shown):
        cost = long_run_cost(shown)
        chosen = {"average_cost": cost, "average_cost_stderr": 0.0, "diverged": 0, "doubts": []}
    else:
        chosen = trial(shown)
    doubts = set(chosen["doubts"])
    poorer = None if answer in (None, edge) else knob.just_poorer(shown)
    if poorer is not None and trial(poorer)["diverged"]:
        # The unluckiest path set the answer, and a standard error says nothing about that.
        doubts.add("heavy_tails")
    perfect = None
    if answer is None and not _is_perfect(knob.feedback(feedback, knob.best).links[knob.link_name]):
        cell = simulate({knob.link_name: {"kind": "bernoulli", "delivery": 1}})
        perfect = {name: cell[name] for name in ("average_cost", "average_cost_stderr", "diverged")}
    floor = regulator.bound(feedback.with_link(knob.link_name, PERFECT_LINK), warmup)
    found = {
        "key": knob.key,
        "max_cost": max_cost,
        knob.quantity: answer,
        f"{knob.quantity}_low": low,
        f"{knob.quantity}_high": high,
        "average_cost": chosen["average_cost"],
        "average_cost_stderr": chosen["average_cost_stderr"],
        "diverged": chosen["diverged"],
        "exact": is_exact(shown),
        "predicted_cost": long_run_cost(shown),
        **variant(shown).verdict.record(),
        "perfect_link_meets": meets(0)(knob.best),
        "perfect_link": perfect,
        "perfect_link_limit": floor if math.isfinite(floor) else None,
        f"limit_{knob.quantity}": knob.poorest(within_limit, precisely=True),
        "paths": paths,
        "warmup": warmup,
        "doubts": [name for name in DIAGNOSTICS if name in doubts and name not in _BOUND_DOUBTS],
    }
    if isinstance(knob, Delay):
        found |= {"delay_resolution": knob.resolution, "longest_delay": knob.longest}
    elif isinstance(knob, Delivery):
        found["delivery_upper"] = None
        if answer is not None:
            found["delivery_upper"] = knob.richest(meets(0), answer, precisely=is_exact(answer))
    caveat = bound_caveat(non_gaussian_noise(scenario))
    if caveat:
        found["cost_limit_caveat"] = caveat
    found["warnings"] = warnings_of([found], "links")
    log_warnings(found)
    return found


def _has_no_input_bounds(scenario: Scenario) -> bool:
    return not np.isfinite([scenario.plant.u_min, scenario.plant.u_max]).any()


def _is_perfect(link: LinkModel) -> bool:
    return link.effective_losses.mean_delivery > 1 - 1e-12 and not link.longest_lag
