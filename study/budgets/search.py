"""The poorest link on which a controller still meets an average cost."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from lossyloop.channel.link import LinkModel
from lossyloop.launch.runner import warn_about
from lossyloop.scenario.load import load_scenario
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.stability.loops import is_linear
from lossyloop.scenario.stability.verdict import Verdict
from lossyloop.study.analysis.lower_bound import (
    PERFECT_LINK,
    Feedback,
    Regulator,
    non_gaussian_noise,
)
from lossyloop.study.budgets.parameters import Delay, Delivery, Good, search_parameter
from lossyloop.study.budgets.trials import Trials, costliest_case, long_run_cost, with_one_timing
from lossyloop.study.estimates.statistics import Estimate, t_factor
from lossyloop.study.sweeps.results import Cell
from lossyloop.study.sweeps.sweeping import Progress

_USUAL_TRIALS = 20
OF_THE_MEAN_SQUARE_BOUND = {"rough_bound", "biased_bound"}  # which a budget does not state


@dataclass(frozen=True, eq=False)
class Budget:
    parameter: Delivery | Delay
    max_cost: float
    paths: int
    warmup: int
    answer: float | None  # the poorest value that meets the cost
    low: float | None  # the ends of its 95% interval
    high: float | None
    upper: float | None  # a delivery above which the cost is missed again
    bound_allows: float | None  # the poorest value that the lower bound does not rule out
    # At the answer or, if there is none, at the parameter's best value:
    cost: Estimate
    diverged: int
    exact: bool
    predicted_cost: float | None
    verdict: Verdict
    worst_case: str | None  # of [uncertainty]
    diagnostics: set[str]
    # On a perfect link:
    best_value_meets: bool
    perfect_link: Cell | None  # simulated only if the best value fails, and is no perfect link
    perfect_link_bound: float
    non_gaussian_noise: str | None


def search(
    scenario: Scenario,
    key: str,
    max_cost: float,
    trials: Trials,
    progress: Progress = lambda done, total: None,
) -> Budget:
    key, paths, warmup = str(key), trials.paths, trials.warmup
    if key.startswith("sensor.") and scenario.sensor is None:
        scenario = load_scenario(scenario, {"sensor.C": np.eye(scenario.plant.shown)})
    scenario = with_one_timing(scenario, varies_delay=key.endswith(("delay", "jitter")))
    parameter = search_parameter(scenario, key)
    warn_about(scenario)
    regulator = Regulator(scenario)
    feedback = Feedback.of(scenario)

    @cache
    def trial(value: float) -> Cell:
        cell = trials.simulate(scenario, {parameter.key: value})
        done = trial.cache_info().currsize + 1
        progress(done, max(done + 1, _USUAL_TRIALS))
        return cell

    @cache
    def within_bound(value: float) -> bool:
        return regulator.bound(parameter.feedback(feedback, value), warmup) <= max_cost

    @cache
    def variant(value: float) -> Scenario:
        return load_scenario(scenario, {parameter.key: value})

    @cache
    def predicted_cost(value: float) -> float | None:
        return long_run_cost(variant(value)) if is_linear(scenario) else None

    def is_exact(value: float) -> bool:
        return predicted_cost(value) is not None and _has_no_input_bounds(scenario)

    def is_possible(value: float) -> bool:
        """A short run, by chance, can cost less than this loop or any other in the long run."""
        costs = map(predicted_cost, parameter.on_the_way_to(value))
        return within_bound(value) and all((cost or 0) <= max_cost for cost in costs)

    def meets(standard_errors: float) -> Good:
        def test(value: float) -> bool:
            if is_exact(value) or not is_possible(value):
                return is_possible(value)
            cell = trial(value)
            cost = cell.cost.value + standard_errors * cell.cost.stderr
            is_sound = not (cell.diverged or "rounding" in cell.diagnostics)
            return is_sound and bool(cost <= max_cost)

        return test

    # Nothing poorer than this can do, so a simulation has only to confirm it.
    edge = parameter.poorest(is_possible, precisely=True) if is_linear(scenario) else None
    if edge is not None and predicted_cost(edge) is None:
        edge = None

    def poorest(good: Good) -> float | None:
        return edge if edge is not None and good(edge) else parameter.poorest(good)

    answer = poorest(meets(0))
    wary, hopeful = (poorest(meets(sign * t_factor(paths))) for sign in (1, -1))
    low, high, upper = wary, hopeful, None
    if isinstance(parameter, Delivery):
        # The search rounds up, but for the edge.
        low = parameter.just_poorer(hopeful) if hopeful and hopeful != edge else hopeful
        high = wary
        if answer is not None:
            upper = parameter.richest(meets(0), answer, precisely=is_exact(answer))
    shown = parameter.best if answer is None else answer
    cell = None if is_exact(shown) else trial(shown)
    diagnostics = set(cell.diagnostics if cell else ()) - OF_THE_MEAN_SQUARE_BOUND
    poorer = None if answer in (None, edge) else parameter.just_poorer(shown)
    if poorer is not None and trial(poorer).diverged:
        # The worst path set the answer, and a standard error says nothing about that.
        diagnostics.add("heavy_tails")
    perfect = None
    if answer is None and not _is_perfect(
        parameter.feedback(feedback, parameter.best).links[parameter.link]
    ):
        perfect = trials.simulate(scenario, {parameter.link: {"kind": "bernoulli", "delivery": 1}})
    return Budget(
        parameter=parameter,
        max_cost=max_cost,
        paths=paths,
        warmup=warmup,
        answer=answer,
        low=low,
        high=high,
        upper=upper,
        bound_allows=parameter.poorest(within_bound, precisely=True),
        cost=cell.cost if cell else Estimate(predicted_cost(shown) or 0.0, 0.0),
        diverged=cell.diverged if cell else 0,
        exact=cell is None,
        predicted_cost=predicted_cost(shown),
        verdict=variant(shown).verdict,
        worst_case=cell.worst_case if cell else costliest_case(variant(shown)),
        diagnostics=diagnostics,
        best_value_meets=meets(0)(parameter.best),
        perfect_link=perfect,
        perfect_link_bound=regulator.bound(
            feedback.with_link(parameter.link, PERFECT_LINK), warmup
        ),
        non_gaussian_noise=non_gaussian_noise(scenario),
    )


def _has_no_input_bounds(scenario: Scenario) -> bool:
    return not np.isfinite([scenario.plant.u_min, scenario.plant.u_max]).any()


def _is_perfect(link: LinkModel) -> bool:
    return link.effective_losses.mean_delivery > 1 - 1e-12 and not link.longest_transit
