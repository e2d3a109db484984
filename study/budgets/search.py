"""The poorest link on which a controller still meets an average cost."""

from functools import cache, partial

import numpy as np

from lossyloop.channel.link import LinkModel
from lossyloop.launch.runner import warn_about
from lossyloop.scenario.load import load_scenario
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.stability.loops import is_linear
from lossyloop.scenario.tables.link import ChannelTable, LinkTable
from lossyloop.study.analysis.bounds.feedback import PERFECT_LINK, Feedback
from lossyloop.study.analysis.lower_bound import non_gaussian_noise, regulator_of
from lossyloop.study.budgets.parameters import Delivery, Slots, search_parameter
from lossyloop.study.budgets.trials import (
    Trials,
    costliest_case,
    costs_at_most,
    long_run_cost,
    with_one_timing,
)
from lossyloop.study.estimates.statistics import Estimate, t_factor
from lossyloop.study.sweeps.results import Cell
from lossyloop.study.sweeps.sweeping import Progress

_USUAL_TRIALS = 20
OF_THE_MEAN_SQUARE_BOUND = {"rough_bound", "biased_bound"}  # which a budget does not state


def search(
    scenario: Scenario,
    key: str,
    max_cost: float,
    trials: Trials,
    progress: Progress = lambda done, total: None,
) -> "Budget":
    key = str(key)
    if key.startswith("sensor.") and not scenario.sensors:
        scenario = load_scenario(scenario, {"sensor.C": np.eye(scenario.plant.shown)})
    scenario = with_one_timing(scenario, varies_delay=key.endswith(("delay", "jitter")))
    return Budget(scenario, key, max_cost, trials, progress)


class Budget:
    """Making one carries the search out. Its public attributes are the findings."""

    def __init__(
        self, scenario: Scenario, key: str, max_cost: float, trials: Trials, progress: Progress
    ) -> None:
        self.parameter = search_parameter(scenario, key)
        warn_about(scenario, shows_bound=True)
        self.max_cost, self.paths, self.warmup = max_cost, trials.paths, trials.warmup
        self.non_gaussian_noise = non_gaussian_noise(scenario)
        self._scenario, self._trials, self._progress = scenario, trials, progress
        self._regulator, self._feedback = regulator_of(scenario), Feedback.of(scenario)
        self._is_quick = self._feedback.is_single  # a bound for several links may take a second
        # The searches try many of the same values.
        self._variant = cache(lambda value: load_scenario(scenario, {self.parameter.key: value}))
        self._trial = cache(self._simulate)
        self._predicted_cost = cache(lambda value: long_run_cost(self._variant(value)))
        self._within_bound = cache(self._bound_allows)
        self._find_answer()
        self._describe_answer()
        self._describe_perfect_link()

    def _find_answer(self) -> None:
        parameter = self.parameter
        # Nothing poorer than this can do, so a simulation has only to confirm it.
        self._edge = None
        if is_linear(self._scenario) and self._is_quick:
            edge = parameter.poorest(self._is_possible, precisely=True)
            if edge is not None and self._predicted_cost(edge) is not None:
                self._edge = edge
        self.answer = self._poorest(0)
        wary, hopeful = (self._poorest(sign * t_factor(self.paths)) for sign in (1, -1))
        self.low, self.high = wary, hopeful  # the ends of the answer's 95% interval
        self.upper = None  # a delivery above which the cost is missed again
        if isinstance(parameter, Slots):
            self.low, self.high = hopeful, wary
        if isinstance(parameter, Delivery):
            self.low, self.high = hopeful, wary
            if hopeful and hopeful != self._edge:  # the search rounds up, but for the edge
                self.low = parameter.just_poorer(hopeful)
            if self.answer is not None:
                is_exact = self._is_exact(self.answer)
                self.upper = parameter.richest(self._meets, self.answer, precisely=is_exact)
        # The poorest value that the lower bound does not rule out.
        self.bound_allows = parameter.poorest(self._within_bound, precisely=self._is_quick)

    def _describe_answer(self) -> None:
        """If there is none, the parameter's best value."""
        shown = self.parameter.best if self.answer is None else self.answer
        self.exact = self._is_exact(shown)
        cell = None if self.exact else self._trial(shown)
        self.predicted_cost = self._predicted_cost(shown)
        self.cost = cell.cost if cell else Estimate(self.predicted_cost or 0.0, 0.0)
        self.diverged = cell.diverged if cell else 0
        self.verdict = self._variant(shown).verdict
        self.worst_case = cell.worst_case if cell else costliest_case(self._variant(shown))
        self.diagnostics = set(cell.diagnostics if cell else ()) - OF_THE_MEAN_SQUARE_BOUND
        poorer = None if self.answer in (None, self._edge) else self.parameter.just_poorer(shown)
        if poorer is not None and self._trial(poorer).diverged:
            # The worst path set the answer, and a standard error says nothing about that.
            self.diagnostics.add("heavy_tails")

    def _describe_perfect_link(self) -> None:
        links, best = self.parameter.links, self.parameter.best
        self.best_value_meets = self._meets(best)
        perfect = self._feedback
        for link in links:
            perfect = perfect.with_link(link, PERFECT_LINK)
        self.perfect_link_bound = self._regulator.bound(perfect, self.warmup)
        self.perfect_link = None  # simulated only if the best value fails, and is no perfect link
        at_best = self.parameter.feedback(self._feedback, best).links
        if self.answer is None and not all(_is_perfect(at_best[link]) for link in links):
            changes = {link: _perfect(table) for link, table in links.items()}
            self.perfect_link = self._trials.simulate(self._scenario, changes)

    def _poorest(self, standard_errors: float) -> float | None:
        good, edge = partial(self._meets, standard_errors=standard_errors), self._edge
        return edge if edge is not None and good(edge) else self.parameter.poorest(good)

    def _meets(self, value: float, standard_errors: float = 0) -> bool:
        if self._is_exact(value) or not self._is_possible(value):
            return self._is_possible(value)
        return costs_at_most(self._trial(value), self.max_cost, standard_errors)

    def _is_exact(self, value: float) -> bool:
        return self._predicted_cost(value) is not None and _has_no_input_bounds(self._scenario)

    def _is_possible(self, value: float) -> bool:
        """A short run, by chance, can cost less than this loop or any other in the long run."""
        costs = map(self._predicted_cost, self.parameter.on_the_way_to(value))
        return self._within_bound(value) and all((cost or 0) <= self.max_cost for cost in costs)

    def _simulate(self, value: float) -> Cell:
        cell = self._trials.simulate(self._scenario, {self.parameter.key: value})
        done = self._trial.cache_info().currsize + 1
        self._progress(done, max(done + 1, _USUAL_TRIALS))
        return cell

    def _bound_allows(self, value: float) -> bool:
        feedback = self.parameter.feedback(self._feedback, value)
        return self._regulator.bound(feedback, self.warmup) <= self.max_cost


def _has_no_input_bounds(scenario: Scenario) -> bool:
    return not np.isfinite([scenario.plant.u_min, scenario.plant.u_max]).any()


def _perfect(table: LinkTable) -> dict[str, float]:
    """It states every key, so that it inherits none."""
    keys = {"delivery": 1.0, "delay": 0.0, "jitter": 0.0, "reorder": 0.0}
    return keys | ({"ack_delivery": 1.0} if isinstance(table, ChannelTable) else {})


def _is_perfect(link: LinkModel) -> bool:
    return link.effective_losses.mean_delivery > 1 - 1e-12 and not link.longest_transit
