"""The poorest link on which a controller still meets an average cost."""

import math
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from lossyloop.channel.link import LinkModel
from lossyloop.launch.runner import warn_about
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.load import Source, load_scenario
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.limits import PERFECT_LINK, Feedback, Regulator, limit_caveat
from lossyloop.study.estimates.doubts import DOUBTS, warnings_of
from lossyloop.study.estimates.statistics import t_factor
from lossyloop.study.sweeps.knobs import Delay, Good, knob_for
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
        return regulator.limit(knob.feedback(feedback, value), warmup) <= max_cost

    def meets(standard_errors: float) -> Good:
        def test(value: float) -> bool:
            # A short or lucky run can cost less than any controller does in the long run.
            if not within_limit(value):
                return False
            cell = trial(value)
            cost = cell["average_cost"] + standard_errors * cell["average_cost_stderr"]
            return not cell["diverged"] and bool(cost <= max_cost)

        return test

    answer = knob.poorest(meets(0))
    chosen = trial(knob.best if answer is None else answer)
    low, high = knob.interval(
        hopeful=knob.poorest(meets(-t_factor(paths))), wary=knob.poorest(meets(t_factor(paths)))
    )
    doubts = set(chosen["doubts"])
    poorer = None if answer is None else knob.just_poorer(answer)
    if poorer is not None and trial(poorer)["diverged"]:
        # The unluckiest path set the answer, and a standard error says nothing about that.
        doubts.add("heavy_tails")
    perfect = None
    if answer is None and not _is_perfect(knob.feedback(feedback, knob.best).links[knob.link_name]):
        cell = simulate({knob.link_name: {"kind": "bernoulli", "delivery": 1}})
        perfect = {name: cell[name] for name in ("average_cost", "average_cost_stderr", "diverged")}
    floor = regulator.limit(feedback.with_link(knob.link_name, PERFECT_LINK), warmup)
    found = {
        "key": knob.key,
        "max_cost": max_cost,
        knob.quantity: answer,
        f"{knob.quantity}_low": low,
        f"{knob.quantity}_high": high,
        "average_cost": chosen["average_cost"],
        "average_cost_stderr": chosen["average_cost_stderr"],
        "diverged": chosen["diverged"],
        "perfect_link_meets": meets(0)(knob.best),
        "perfect_link": perfect,
        "perfect_link_limit": floor if math.isfinite(floor) else None,
        f"limit_{knob.quantity}": knob.poorest(within_limit, precisely=True),
        "paths": paths,
        "warmup": warmup,
        "doubts": [name for name in DOUBTS if name in doubts and name not in _BOUND_DOUBTS],
    }
    if isinstance(knob, Delay):
        found |= {"delay_resolution": knob.resolution, "longest_delay": knob.longest}
    caveat = limit_caveat(scenario)
    if caveat:
        found["cost_limit_caveat"] = caveat
    found["warnings"] = warnings_of([found], "links")
    log_warnings(found)
    return found


def _is_perfect(link: LinkModel) -> bool:
    return link.effective_losses.mean_delivery > 1 - 1e-12 and not link.longest_lag
