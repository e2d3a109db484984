"""The requirements on averages: the cost, the tracking error and the share of packets."""

import math

import numpy as np

from lossyloop.plant.model import Array
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.margins import exact_cost
from lossyloop.study.comparing.spans import LONGEST, first_span
from lossyloop.study.estimates.statistics import t_factor
from lossyloop.study.sweeps.cells import Tally, describe_cell
from lossyloop.study.sweeps.paths import Arrays, batches
from lossyloop.study.sweeps.workers import Workers
from lossyloop.study.verifying.results import Finding, judge

# The sample is looked at after every round, in every case, and each look can err.
CONFIDENCE = 0.999
_DOUBTS = ("diverged", "undecided", "no_long_run", "short_run", "heavy_tails")
_FAR_FROM_SATURATION = 0.5  # of the bound


def sample(
    scenario: Scenario, first: int, paths: int, warmup: int, workers: Workers
) -> list[Arrays]:
    """Paths `first` up to `paths`, as a sweep would give them."""
    bundles = ((batch,) for batch in batches(scenario, range(first, paths), warmup))
    done = sorted(workers.compute(bundles), key=lambda pair: pair[0].first)
    return [result for _, result in done]


def each_path(results: list[Arrays], name: str) -> Array:
    return np.concatenate([result[name] for result in results])


class Averages:
    """The paths of one case. They are long-run averages, unless the setpoint moves."""

    def __init__(self, name: str, scenario: Scenario) -> None:
        self._name, self._scenario = name, scenario
        self._span = first_span(scenario)
        self._results: list[Arrays] = []
        self._doubts: tuple[str, ...] = ()
        self._paths = 0

    def find(self, requirement: str, limit: float, paths: int, workers: Workers) -> Finding:
        if known := self._known(requirement, limit):
            return known
        self._extend(paths, workers)
        return self._known(requirement, limit) or self._sampled(requirement, limit)

    def _extend(self, paths: int, workers: Workers) -> None:
        """A run that proves too short is doubled, and its paths are drawn again."""
        while paths > self._paths:
            scenario, warmup = self._span.applied_to(self._scenario), self._span.warmup
            self._results += sample(scenario, self._paths, paths, warmup, workers)
            self._paths = paths
            with np.errstate(over="ignore", invalid="ignore"):
                found = describe_cell(scenario, Tally(self._results), warmup).diagnostics
            if self._span.is_task:  # its transients are the job
                found = [each for each in found if each not in ("short_run", "no_long_run")]
            self._doubts = tuple(each for each in _DOUBTS if each in found)
            if "short_run" in found and 2 * self._span.steps <= LONGEST:
                self._span, self._results, self._paths = self._span.doubled(), [], 0

    def _known(self, requirement: str, limit: float) -> Finding | None:
        """What needs no more paths, if anything does."""
        if requirement == "max_packet_share":
            return None
        has_diverged = "diverged" in self._doubts
        if self._scenario.verdict.status == "unstable" or has_diverged:
            doubt = "diverged" if has_diverged else "unstable"
            infinite = None, math.inf, math.inf
            return judge(self._name, limit, infinite, "stability", self._paths, (doubt,))
        if requirement == "max_cost" and not self._span.is_task and self._stays_linear():
            cost = exact_cost(self._scenario)
            if cost is not None and cost < math.inf:
                return judge(self._name, limit, (cost, cost, cost), "exact", self._paths)
        return None

    def _sampled(self, requirement: str, limit: float) -> Finding:
        doubts = self._doubts
        if requirement == "max_cost":
            interval = _mean(each_path(self._results, "average_cost"))
        elif requirement == "max_tracking_rms":
            value, low, high = _mean(each_path(self._results, "tracking_rms") ** 2)
            interval = math.sqrt(value), math.sqrt(low), math.sqrt(high)
        else:
            counted = self._span.steps - self._span.warmup
            chances_to_send = counted * len(self._scenario.actuators)
            value, low, high = _mean(each_path(self._results, "packets_sent") / chances_to_send)
            interval = value, low, min(high, 1.0)
            doubts = tuple(each for each in doubts if each != "heavy_tails")  # a share has none
            if "diverged" in doubts:  # such a path stopped sending
                interval = value, 0.0, 1.0
        if "short_run" in doubts:  # the start may have raised the figure as well as lowered it
            interval = interval[0], 0.0, math.inf
        return judge(self._name, limit, interval, "sampling", self._paths, doubts)

    def _stays_linear(self) -> bool:
        """Whether the input bounds, which an exact figure leaves out, play no part."""
        plant = self._scenario.plant
        room = np.minimum(-plant.u_min, plant.u_max).min()
        if room == math.inf:
            return True
        largest = each_path(self._results, "max_abs_input").max() if self._paths else math.inf
        return bool(largest < _FAR_FROM_SATURATION * room)


def _mean(values: Array) -> tuple[float, float, float]:
    """With its interval by Student's t, for values that cannot be negative."""
    mean = float(values.mean())
    reach = t_factor(len(values), CONFIDENCE) * float(values.std(ddof=1)) / math.sqrt(len(values))
    return mean, max(mean - reach, 0.0), mean + reach
