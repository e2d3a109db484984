"""The survival time: the longest run of lost commands that a settled loop is likely to outlive.

Paths run on the scenario's own links until they have settled. Then one command arrives, so many
are lost, and the next arrives. A path fails if it crosses a limit in the outage or its recovery.
"""

import math
from collections.abc import Callable, Iterator
from numbers import Real

import numpy as np
from msgspec import UNSET, Struct, UnsetType
from msgspec.structs import replace
from threadpoolctl import threadpool_limits

from lossyloop.channel.binomial import clopper_pearson
from lossyloop.launch.batch_loop import BatchLoop
from lossyloop.launch.draws import random_draws
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.risks.settling.planning import Plan, make_plan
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
_SHORT_OUTAGE = 8  # steps
_PARTS = 32  # a survival time is found to one part in so many, and rounded down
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
    with threadpool_limits(1), np.errstate(all="ignore"):
        searches = [
            _Outages(
                plan, out, float(chance), paths, progress, name if scenario.uncertainty else None
            )
            for name, plan in _plans(scenario)
            for out in _links_to_cut(scenario)
        ]
        # The others mostly have only to bear what the likely worst does, which few paths show.
        likely_worst, *others = sorted(searches, key=_Outages.screen)
        found = likely_worst.survival()
        for search in others:
            if found.steps is not None and not search.passes(found.steps):
                found = search.survival(at_most=found.steps - 1)
    return replace(found, has_settled=all(search.has_settled for search in searches))


def _plans(scenario: Scenario) -> Iterator[tuple[str, Plan]]:
    for name, case in scenario.cases:
        for loop in filter(None, (case, case.rounded_up)):
            yield name, make_plan(loop, None, loop.steps)


def _links_to_cut(scenario: Scenario) -> list[int | None]:
    """None is all. One alone may be worse, since the other actuators then act out of step."""
    count = len(scenario.actuators)
    return [None, *range(count)] if count > 1 else [None]


class _Outages:
    """Path k meets the same noise and losses at every length."""

    def __init__(
        self,
        plan: Plan,
        out: int | None,
        chance: float,
        paths: int,
        progress: Progress,
        case: str | None,
    ) -> None:
        """`out` is the actuator whose link is out, or None for all."""
        scenario = plan.scenario
        self._scenario, self._plan, self._out, self._case = scenario, plan, out, case
        self._chance, self._progress, self.has_settled = chance, progress, plan.pilot.has_settled
        self._first_look = max(paths, math.ceil(_FIRST_LOOK / chance))
        lags = sum(link.longest_lag for link in scenario.links.values())
        self._recovery = plan.pilot.forgetting - plan.pilot.last_change + 2 * lags
        # Outages begin all over a cycle of the controller, and of any replayed record.
        self._spread = min(plan.timeline.cycle, max(scenario.steps, scenario.problem.interval))
        self._tried: dict[int, Crossings] = {}
        self._ruled_out = LONGEST_OUTAGE + 1

    def screen(self) -> tuple[int, int]:
        """A few paths rule out the long outages. Gives what sorts the worst loop first."""
        longest = 1
        while longest <= LONGEST_OUTAGE and self._may_pass(longest):
            longest *= 4
        longest = min(longest, self._ruled_out)
        _, self._ruled_out = _narrowed(self._may_pass, longest // 4, longest)
        return self._ruled_out, -self._tried.get(self._ruled_out, Crossings()).failed

    def survival(self, at_most: int = LONGEST_OUTAGE) -> Survival:
        """Many paths confirm the longest outage that the screening left."""
        fails = min(self._ruled_out, at_most + 1)
        stride = 1 if fails > LONGEST_OUTAGE else _resolution(fails)
        while fails and not self.passes(max(fails - stride, 0)):
            fails, stride = max(fails - stride, 0), 2 * stride
        if fails:
            fails = _narrowed(self.passes, max(fails - stride, 0), fails)[0] + 1
        if fails <= LONGEST_OUTAGE:
            self._sample(fails, _SCREENING_PATHS)
        dt = self._scenario.plant.dt
        return Survival(
            chance=self._chance,
            steps=fails - 1 if fails else None,
            seconds=float(f"{(fails - 1) * dt:.12g}") if fails and dt else None,
            borne=self._tried.get(fails - 1),
            longer=self._tried.get(fails),
            has_settled=self.has_settled,
            worst_case=self._case,
            worst_outage=self._outage_label(),
            rounded_up=self._scenario.designed_on_ticks is not None,
        )

    def _outage_label(self) -> str | UnsetType:
        actuators = self._scenario.actuators
        if self._out is not None:
            return actuators[self._out].link_label
        return "commands to all actuators" if len(actuators) > 1 else UNSET

    def _may_pass(self, length: int) -> bool:
        return self._sample(length, _SCREENING_PATHS).low <= self._chance

    def passes(self, length: int) -> bool:
        """A length that stays undecided fails. One step more or less matters less in a long one."""
        affordable = _MUCH_WORK / max(length / _SHORT_OUTAGE, 1)
        for look in range(_MOST_LOOKS):
            paths = self._first_look * 2**look
            if look >= _FEWEST_LOOKS and paths * self._steps(length) > affordable:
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
                slot._replace(carried=(slot.carried | is_edge) & ~is_lost)
                if self._out in (None, number)
                else slot
                for number, slot in enumerate(draw.slots)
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


def _resolution(length: int) -> int:
    return max(length // _PARTS, 1)


def _narrowed(passes: Callable[[int], bool], passed: int, failed: int) -> tuple[int, int]:
    """By bisection between two lengths."""
    while failed - passed > _resolution(passed):
        middle = (passed + failed) // 2
        passed, failed = (middle, failed) if passes(middle) else (passed, middle)
    return passed, failed
