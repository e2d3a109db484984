"""The `risk` study: a pilot, then replicas on the workers, then figures or bounds."""

import math
from collections.abc import Sequence
from copy import copy
from importlib.metadata import version
from numbers import Real
from typing import NamedTuple, Self

import numpy as np
from msgspec.structs import asdict

from lossyloop.launch.memory import require_memory, require_memory_for_program
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.keys.durations import FORMS, seconds_in
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.user_code.fmu import Fmu
from lossyloop.study.folder import fingerprint
from lossyloop.study.options import require_whole
from lossyloop.study.risks.cloning import hides_state
from lossyloop.study.risks.estimates import Evidence
from lossyloop.study.risks.figures import Figure, spanning
from lossyloop.study.risks.population import is_replayed
from lossyloop.study.risks.replica import Replica, Tally, simulate
from lossyloop.study.risks.resampling import GROUP
from lossyloop.study.risks.results import Risk, Rounding, figures_of, worst_risk
from lossyloop.study.risks.settling.planning import Plan, make_plan
from lossyloop.study.risks.steering.importance import IMPORTANCE_FUNCTIONS
from lossyloop.study.risks.store import RISK_FOLDER
from lossyloop.study.risks.traces import FailureTrace
from lossyloop.study.sweeps.sweeping import Progress
from lossyloop.study.sweeps.workers import Workers

PATHS = 4096
FEWEST_PATHS, FEWEST_STEPS = 1024, 100
_FEWEST_REPLICAS, _LARGEST_REPLICA = 8, 2048
_QUICK_STEPS = 400
_QUICK_SETTLING, _QUICK_WINDOW = 512, 128  # for a loop that those steps do not settle
_RAREST, _QUICK_RAREST = 1e-40, 1e-12  # the least chance in a step that is sought
_BYTES_A_STEP = 48  # of a replica's tally, with its copies on the way from a worker
_FAR_WORSE = 2  # the factor by which the other rounding of the delays may be worse


def quick_risk(scenario: Scenario, workers: Workers) -> Risk:
    """What `risk` gives, from a few seconds' work, with no folder and no warning.

    It splits only where the loop settles in time. Otherwise the bounds are from plain sampling.
    """
    study = RiskStudy(scenario, paths=FEWEST_PATHS, steps=_QUICK_STEPS)
    if scenario.uncertainty is None:
        return study.glance(workers)
    screened = {name: study.screen(case, workers) for name, case in scenario.cases}
    return worst_risk(scenario, screened, {})


class _Answer(NamedTuple):
    """For one rounding of the delays."""

    mean: Figure
    chance: Figure
    paths: int
    steps: int
    warmup: int
    warmup_failure_probability: float
    # Only splitting gives the rest.
    replicas: int = 0
    unsettled_by: str | None = None
    diverged_share: float | None = None
    trace: FailureTrace | None = None


class RiskStudy:
    """All is checked before any work starts."""

    def __init__(
        self,
        scenario: Scenario,
        mission: float | str | None = None,
        paths: int = PATHS,
        steps: int | None = None,
        importance: str = "forecast",
    ) -> None:
        require_limits(scenario)
        for case in scenario.cases:
            _require_clones(case.scenario)
        scenario.require_accuracy()
        require_memory_for_program(scenario)
        if importance not in tuple(IMPORTANCE_FUNCTIONS):
            raise ScenarioError(
                f"{argument('nearness')} is {importance!r}. "
                f"Choose {' or '.join(IMPORTANCE_FUNCTIONS)}."
            )
        self.scenario, self._importance = scenario, importance
        self._mission = mission_steps(scenario, mission)
        require_whole("paths", paths, FEWEST_PATHS)
        if steps is not None:
            require_whole("steps", steps, FEWEST_STEPS)
        self.paths, self.steps = int(paths), None if steps is None else int(steps)
        self._replicas = max(math.ceil(self.paths / _LARGEST_REPLICA), _FEWEST_REPLICAS)
        require_memory(
            self._replicas * (self.steps or FEWEST_STEPS) * _BYTES_A_STEP,
            f"{scenario.name}: {self.paths:,} paths of so many steps",
            f"Lower {argument('steps')} or {argument('paths')}.",
        )
        options = [self._mission, self.paths, self.steps, importance]
        self.fingerprint = fingerprint(scenario, options)

    def run(
        self, plans: list[Plan], workers: Workers, progress: Progress
    ) -> tuple[Risk, FailureTrace | None]:
        answers = []
        for index, plan in enumerate(plans):
            done, total = index * self._replicas, len(plans) * self._replicas
            progress(done, total)
            replicas, tallies = self._replicas_of(plan, self._replicas, _RAREST), {}
            for replica, tally in workers.map(simulate, replicas):
                tallies[replica.number] = tally
                progress(done + len(tallies), total)
            answers.append(_split_answer(plan, replicas, tallies))
        return self._result(*answers), answers[0].trace

    def of_case(self, case: Scenario) -> Self:
        study = copy(self)
        study.scenario = case
        return study

    def screen(self, case: Scenario, workers: Workers) -> Risk:
        """A quick look at one case, over this study's mission."""
        study = self.of_case(case)
        study.paths, study.steps = FEWEST_PATHS, _QUICK_STEPS
        return study.glance(workers)

    def glance(self, workers: Workers) -> Risk:
        return self._result(*(self._glance(plan, workers) for plan in self.plans()))

    def plans(self) -> list[Plan]:
        """For the scenario, and then for the other rounding of its delays if any are rounded."""
        scenarios = filter(None, (self.scenario, self.scenario.other_rounding))
        return [make_plan(each, self.steps, self._mission) for each in scenarios]

    def _glance(self, plan: Plan, workers: Workers) -> _Answer:
        """Splitting is left out where the loop settles late, or its steps are slow."""
        pilot, timeline, count = plan.pilot, plan.timeline, _FEWEST_REPLICAS
        settled = (
            plan.settling.warmup if plan.settling.warmup <= _QUICK_SETTLING else pilot.settling
        )
        if pilot.has_settled and timeline.warmup < settled <= _QUICK_SETTLING:
            window = math.ceil(_QUICK_WINDOW / timeline.cycle) * timeline.cycle
            if window <= _QUICK_STEPS:
                timeline = timeline._replace(warmup=settled, window=window)
                count //= 2  # a step of a small replica is mostly overhead
        is_settled = pilot.has_settled and pilot.settling <= timeline.warmup
        reaches_past = is_settled and timeline.window % timeline.cycle == 0
        is_slow = self.scenario.kind.feedback  # its program is large
        if is_slow or not (reaches_past or pilot.failed_at.all()):
            return _plain_answer(plan)
        plan = plan._replace(timeline=timeline)
        replicas = self._replicas_of(plan, count, _QUICK_RAREST)
        tallies = {replica.number: tally for replica, tally in workers.map(simulate, replicas)}
        return _split_answer(plan, replicas, tallies)

    def _replicas_of(self, plan: Plan, count: int, rarest: float) -> list[Replica]:
        scenario, pilot, timeline = plan.scenario, plan.pilot, plan.timeline
        size = math.ceil(self.paths / count / GROUP) * GROUP
        return [
            Replica(scenario.packed, number, size, self._importance, timeline, pilot, rarest)
            for number in range(count)
        ]

    def _result(self, own: _Answer, other: _Answer | None = None) -> Risk:
        scenario, dt = self.scenario, self.scenario.plant.dt
        mean, chance, roundings = own.mean, own.chance, None
        if other is not None:
            assert scenario.other_rounding is not None
            roundings = (
                self._rounding(scenario, own),
                self._rounding(scenario.other_rounding, other),
            )
            if other.mean.low * _FAR_WORSE < mean.low:
                mean = spanning(mean, other.mean)
            if other.chance.high > chance.high * _FAR_WORSE or "rounding" in mean.diagnostics:
                chance = spanning(chance, other.chance)
        return Risk(
            format=RISK_FOLDER.format,
            scenario=scenario.name,
            **asdict(figures_of(mean, chance, self._mission, dt)),
            mission_steps=self._mission,
            mission_seconds=None if dt is None else self._mission * dt,
            roundings=roundings,
            **scenario.verdict.record(),
            replayed=is_replayed(scenario),
            timing=scenario.timing,
            importance=self._importance,
            unsettled_by=own.unsettled_by,
            warmup_failure_probability=own.warmup_failure_probability,
            diverged_share=own.diverged_share,
            typical_failure=own.trace.outline(scenario) if own.trace else None,
            replicas=own.replicas,
            paths=own.paths,
            steps=own.steps,
            warmup=own.warmup,
            versions={"lossyloop": version("lossyloop")},
        )

    def _rounding(self, scenario: Scenario, answer: _Answer) -> Rounding:
        figures = figures_of(answer.mean, answer.chance, self._mission, scenario.plant.dt)
        return Rounding(scenario.timing, **asdict(figures))


def _split_answer(plan: Plan, replicas: list[Replica], by_number: dict[int, Tally]) -> _Answer:
    timeline, tallies = plan.timeline, [by_number[replica.number] for replica in replicas]
    outlook = plan.settling.outlook(timeline.warmup)
    evidence = Evidence(tallies, timeline, plan.pilot, plan.plain, outlook)
    mean, chance = evidence.mean_steps(), evidence.mission_probability()
    is_unsettled = "unsettled" in mean.diagnostics + chance.diagnostics
    return _Answer(
        mean,
        chance,
        paths=sum(replica.paths for replica in replicas),
        steps=timeline.steps,
        warmup=timeline.warmup,
        warmup_failure_probability=evidence.early_probability(),
        replicas=len(replicas),
        unsettled_by=evidence.obstacle() if is_unsettled else None,
        diverged_share=_diverged_share(tallies),
        trace=_typical_trace(tallies, evidence.early_probability()),
    )


def _plain_answer(plan: Plan) -> _Answer:
    pilot, plain = plan.pilot, plan.plain
    mean, chance = plain.mean_steps(), plain.probability(plan.timeline.mission)
    early = plain.failures(pilot.forgetting) / plain.paths
    return _Answer(mean, chance, len(pilot.failed_at), pilot.steps, pilot.forgetting, early)


def require_limits(scenario: Scenario) -> None:
    plant = scenario.plant
    if plant.limits is None or not np.isfinite(plant.limits).any():
        raise ScenarioError(
            f"{scenario.name}: risk needs to know what counts as a failure. Give plant.x_max, with "
            "a limit for each state, or inf where it has none. plant.x_min defaults to -x_max."
        )
    if plant.limits.crossed(plant.x0):
        raise ScenarioError(
            f"{scenario.name}: plant.x0 lies outside plant.x_min and plant.x_max, so the loop has "
            "failed before it starts. Start it inside them, or widen them."
        )


def can_clone(scenario: Scenario) -> bool:
    try:
        _require_clones(scenario)
    except ScenarioError:
        return False
    return True


def _require_clones(scenario: Scenario) -> None:
    plain = "Or count failures by plain sampling: `lossyloop sweep` gives limit_violation_percent."
    truth = scenario.truth
    if truth and isinstance(truth.source, Fmu):
        raise ScenarioError(
            f"{scenario.name}: risk copies paths as they run, and cannot copy what truth.fmu "
            f"remembers. Give the plant as truth.code. {plain}"
        )
    if scenario.controller.user_file:
        raise ScenarioError(
            f"{scenario.name}: risk copies paths as they run, and cannot copy what "
            f"controller.code remembers. Give its law as the kind linear or pid. {plain}"
        )
    # A kind that solves a QP is too slow to try, and tests/risk/test_cloning.py tries each.
    if scenario.kind.rule and hides_state(scenario):
        raise ScenarioError(
            f"{scenario.name}: risk copies paths as they run, but this loop remembers something "
            f"that it does not declare as its state. See docs/guides/extending.md. {plain}"
        )


def mission_steps(scenario: Scenario, seconds: object) -> int:
    """From seconds or a text such as "1 year". By default those of [require], or else a run's."""
    if seconds is None and scenario.require:
        seconds = scenario.require.mission
    if seconds is None:
        return scenario.steps
    if isinstance(seconds, str):
        stated, seconds = seconds, seconds_in(seconds)
        if seconds is None:
            raise ScenarioError(f"{argument('mission')} is {stated!r}, but must be {FORMS}.")
    dt = scenario.plant.dt
    if dt is None:
        raise ScenarioError(
            f"{scenario.name}: {argument('mission')} is in seconds, but the plant has no sample "
            "time. Give plant.dt, or leave it out for a mission of run.steps."
        )
    steps = float(seconds) / dt * (1 + 1e-12) if isinstance(seconds, Real) else math.nan
    if isinstance(seconds, bool) or not 1 <= steps < 1e100:
        raise ScenarioError(
            f"{argument('mission')} is {seconds!r}, but must be a finite number of seconds, "
            f"and no less than one step, {dt:g}."
        )
    return round(steps) if steps > 1e9 else int(steps)


def _diverged_share(tallies: Sequence[Tally]) -> float:
    failures = sum(float(tally.failures.sum()) for tally in tallies)
    return sum(tally.diverged for tally in tallies) / failures if failures else 0.0


def _typical_trace(tallies: Sequence[Tally], early_probability: float) -> FailureTrace | None:
    """Each replica has drawn one. This is the one with the median outage."""
    early = [tally.early_trace for tally in tallies if tally.early_trace]
    late = [tally.late_trace for tally in tallies if tally.late_trace]
    traces = early if early_probability > 0.5 or not late else late
    traces.sort(key=lambda trace: max(trace.outages))
    return traces[len(traces) // 2] if traces else None
