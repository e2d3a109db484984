"""The survival time: the longest run of lost commands that a settled loop is likely to outlive.

Paths run on the scenario's own links until they have settled. Then one command arrives, so many
are lost, and the next arrives. A path fails if it crosses a limit in the outage or its recovery.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from numbers import Real

import numpy as np
from msgspec import UNSET, Struct, UnsetType
from msgspec.structs import replace
from threadpoolctl import threadpool_limits

from lossyloop.launch.batch_loop import BatchLoop
from lossyloop.launch.draws import random_draws
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.estimates.statistics import clopper_pearson
from lossyloop.study.risks.settling.planning import make_plan
from lossyloop.study.sweeps.sweeping import Progress

CHANCE = 0.01
LONGEST_OUTAGE = 1024  # steps

_LEAST_CHANCE = 1e-5
# The paths are doubled until a length is decided. All those looks share a 5% chance of error.
_MOST_LOOKS, _FEWEST_LOOKS = 8, 3
_ERROR = 0.05 / _MOST_LOOKS
_FIRST_LOOK = 6  # paths, times the chance: with no failure among them, the length passes
_MUCH_WORK = 10**7  # steps of all the paths of one length
_SCREENING_PATHS, _PATHS_AT_ONCE, _PATHS_OF_USER_CODE = 100, 2000, 100
_USUAL_LENGTHS = 8


class Crossings(Struct, frozen=True):
    """Of the paths that met one length of outage."""

    failed: int = 0
    paths: int = 0

    @property
    def low(self) -> float:
        """Clopper and Pearson's bound on the chance of failure."""
        return float(clopper_pearson(self.failed, self.paths, _ERROR)[0])

    @property
    def high(self) -> float:
        return float(clopper_pearson(self.failed, self.paths, _ERROR)[1])


class Survival(Struct, frozen=True):
    chance: float
    steps: int | None  # None if the limits are too likely to be crossed with no outage at all
    seconds: float | None
    borne: Crossings | None  # after so many lost commands
    longer: Crossings | None  # after one more. None if no longer outage was tried
    has_settled: bool
    rounded_up: bool  # whether it is that of the loop with its delays rounded up
    worst_case: str | None = None  # of [uncertainty]
    worst_outage: str | UnsetType = UNSET  # with several actuators: which of their links were out


def require_chance(chance: object) -> None:
    if not (isinstance(chance, Real) and _LEAST_CHANCE <= float(chance) < 1):
        raise ScenarioError(
            f"{argument('chance')} is {chance!r}, but must be at least {_LEAST_CHANCE:g}, and "
            "below 1. For rarer failures, use `lossyloop risk` on a link with bursts."
        )


def survival_time(
    scenario: Scenario, chance: float, paths: int, progress: Progress = lambda done, total: None
) -> Survival:
    """In the worst case and rounding of delays. `paths` is the fewest on which a length passes."""
    require_chance(chance)
    if scenario.plant.limits is None:
        raise ScenarioError(
            f"{scenario.name}: a survival time needs limits on the state, beyond which the loop "
            "has failed. Set plant.x_max, with inf for a state that has none."
        )
    scenario.require_accuracy()
    found = []
    with threadpool_limits(1), np.errstate(all="ignore"):
        for name, case in scenario.cases:
            for loop in filter(None, (case, case.rounded_up)):
                survival = _Outages(loop, float(chance), paths, progress).shortest_survival()
                found.append(replace(survival, worst_case=name if scenario.uncertainty else None))
    return replace(min(found, key=_safety), has_settled=all(each.has_settled for each in found))


def _safety(found: Survival) -> tuple[int, float]:
    """Of two that bear the same outage, the worse fails more often after a longer one."""
    failed = found.longer.failed / found.longer.paths if found.longer else 0.0
    return -1 if found.steps is None else found.steps, -failed if found.worst_case else 0.0


class _Outages:
    """Path k meets the same noise and losses at every length."""

    def __init__(self, scenario: Scenario, chance: float, paths: int, progress: Progress) -> None:
        self._scenario, self._chance, self._progress = scenario, chance, progress
        self._first_look = max(paths, math.ceil(_FIRST_LOOK / chance))
        self._plan = plan = make_plan(scenario, None, scenario.steps)
        lags = sum(link.longest_lag for link in scenario.links.values())
        self._recovery = plan.pilot.forgetting - plan.pilot.last_change + 2 * lags
        # Outages begin all over a cycle of the controller, and of any replayed record.
        self._spread = min(plan.timeline.cycle, max(scenario.steps, scenario.problem.interval))
        self._tried: dict[int, Crossings] = {}
        self._out = np.ones(len(scenario.actuators), bool)  # the actuators whose links are out

    def shortest_survival(self) -> Survival:
        """One link alone may be worse than all, since the other actuators then act out of step."""
        found, actuators = self.survival(), self._scenario.actuators
        if len(actuators) == 1:
            return found
        found = replace(found, worst_outage="commands to all actuators")
        for number, actuator in enumerate(actuators):
            self._out, self._tried = np.arange(len(actuators)) == number, {}
            if found.steps is not None and not self._passes(found.steps):
                alone = replace(self.survival(), worst_outage=actuator.link_label)
                found = min(found, alone, key=_safety)
        return found

    def survival(self) -> Survival:
        """A few paths rule out the long outages. Many then confirm the longest of the rest."""
        ruled_out = 1
        while ruled_out <= LONGEST_OUTAGE and self._may_pass(ruled_out):
            ruled_out *= 4
        fails = _first_to_fail(self._may_pass, ruled_out // 4, min(ruled_out, LONGEST_OUTAGE + 1))
        stride = 1
        while fails and not self._passes(max(fails - stride, 0)):
            fails, stride = max(fails - stride, 0), 2 * stride
        fails = _first_to_fail(self._passes, max(fails - stride, 0), fails)
        dt = self._scenario.plant.dt
        return Survival(
            chance=self._chance,
            steps=fails - 1 if fails else None,
            seconds=float(f"{(fails - 1) * dt:.12g}") if fails and dt else None,
            borne=self._tried.get(fails - 1),
            longer=self._tried.get(fails),
            has_settled=self._plan.pilot.has_settled,
            rounded_up=self._scenario.designed_on_ticks is not None,
        )

    def _may_pass(self, length: int) -> bool:
        return self._sample(length, _SCREENING_PATHS).low <= self._chance

    def _passes(self, length: int) -> bool:
        """A length that stays undecided fails."""
        for look in range(_MOST_LOOKS):
            paths = self._first_look * 2**look
            if look >= _FEWEST_LOOKS and paths * self._steps(length) > _MUCH_WORK:
                break
            found = self._sample(length, paths)
            if not found.low <= self._chance < found.high:
                return found.high <= self._chance
        return False

    def _sample(self, length: int, paths: int) -> Crossings:
        """Adds paths until there are so many, or the length has clearly failed."""
        found = self._tried.get(length, Crossings())
        at_once = _PATHS_OF_USER_CODE if self._scenario.user_files else _PATHS_AT_ONCE
        while found.paths < paths and found.low <= self._chance:
            batch = range(found.paths, min(found.paths + at_once, paths))
            found = Crossings(found.failed + self._failures(length, batch), batch.stop)
            self._tried[length] = found
            self._progress(len(self._tried), max(len(self._tried) + 1, _USUAL_LENGTHS))
        return found

    def _steps(self, length: int) -> int:
        """A longer outage gets longer to recover, as the inputs may then be at their bounds."""
        return self._plan.timeline.warmup + self._spread + 2 * length + self._recovery

    def _failures(self, length: int, paths: range) -> int:
        scenario, limits = self._scenario, self._scenario.plant.limits
        assert limits is not None
        loop, draws = BatchLoop(scenario, len(paths)), random_draws(scenario, paths)
        # This stride shares no factor with a cycle, and scatters few paths over a long one.
        starts = self._plan.timeline.warmup + 1_000_003 * np.array(paths) % self._spread
        failed = np.zeros(len(paths), bool)
        for step in range(self._steps(length)):
            draw, since = next(draws), step - starts
            is_lost = (since >= 0) & (since < length)
            is_edge = (since == -1) | (since == length)
            slots = (
                slot._replace(carried=(slot.carried | is_edge) & ~is_lost) if is_out else slot
                for slot, is_out in zip(draw.slots, self._out, strict=True)
            )
            loop.advance(draw._replace(slots=tuple(slots)))
            x = loop.state.x
            failed |= (since >= 0) & limits.crossed(x)
            failed |= ~(abs(x).sum(axis=1) <= scenario.divergence)
            if failed.all():
                break
            x[failed] = scenario.plant.x0
            loop.state.retired = failed
        return int(failed.sum())


def _first_to_fail(passes: Callable[[int], bool], passed: int, failed: int) -> int:
    """By bisection between two lengths."""
    between = range(passed + 1, failed)
    return min(passed + 1, failed) + bisect_left(between, True, key=lambda each: not passes(each))
