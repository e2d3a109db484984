"""The `risk` study: a pilot, then replicas on the workers, then figures or bounds."""

import logging
import math
from collections.abc import Sequence
from importlib.metadata import version
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lossyloop.launch.memory import require_memory, require_memory_for_program
from lossyloop.launch.record.folders import as_stored, claim_study_folder
from lossyloop.reports.risk_text import convergence_text
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.load import Source, load_scenario
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.user_code.fmu import Fmu
from lossyloop.study.risks import store
from lossyloop.study.risks.cloning import hides_state
from lossyloop.study.risks.estimates import Evidence
from lossyloop.study.risks.figures import Figure, reconciled, spanning
from lossyloop.study.risks.population import is_replayed
from lossyloop.study.risks.replica import Replica, Tally, simulate
from lossyloop.study.risks.resampling import HAND
from lossyloop.study.risks.settling.planning import Plan, make_plan
from lossyloop.study.risks.steering.nearness import MEASURES
from lossyloop.study.risks.stories import Story
from lossyloop.study.sweeps.sweeping import Progress
from lossyloop.study.sweeps.workers import Workers

PATHS = 4096
FEWEST_PATHS, FEWEST_STEPS = 1024, 100
_FEWEST_REPLICAS, _LARGEST_REPLICA = 8, 2048
_QUICK_STEPS = 400
_QUICK_SETTLING, _QUICK_WINDOW = 512, 128  # for a loop that those steps do not settle
_RAREST, _QUICK_RAREST = 1e-40, 1e-12  # the least chance in a step that is sought
_LONG_WORK = 2e7  # steps of all the paths together
_BYTES_A_STEP = 48  # of a replica's tally, with its copies on the way from a worker
_FAR_WORSE = 2  # the factor by which the other rounding of the delays may be worse

log = logging.getLogger("lossyloop")


def risk(
    scenario: Source = None,
    *,
    mission: float | None = None,
    paths: int = PATHS,
    steps: int | None = None,
    nearness: str = "forecast",
    out: str | PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Estimate the time until the state first leaves plant.x_min and plant.x_max, by splitting.

    Args:
        scenario: A Scenario, a TOML file's path or a mapping of tables.
        mission: The seconds within which to give the chance of failure; by default, run.steps.
        paths: The number of paths in all. The effort is in proportion to it.
        steps: The steps that each path takes; by default, enough for the loop to settle.
            The work is `paths` times `steps`.
        nearness: The measure that guides the splitting: "forecast" or "margin".
        out: A folder for the results, of which `report` makes a page. Without it, none is kept.
        jobs: The number of worker processes; by default, one for each core.
        scheduler: The address of a Dask scheduler, whose workers take the place of `jobs`.

    Returns:
        What `lossyloop risk --json` prints. A figure that has not converged is None, and its
        `_low` and `_high` are then bounds.
    """
    study = RiskStudy(load_scenario(scenario), mission, paths, steps, nearness)
    with Workers(jobs, scheduler) as workers:
        return study.run(workers, None if out is None else Path(out))


def quick_risk(scenario: Scenario, workers: Workers) -> dict[str, Any]:
    """What `risk` gives, from a few seconds' work, with no folder and no warning.

    It splits only where the loop settles in time. Otherwise the bounds are from plain sampling.
    """
    return RiskStudy(scenario, paths=FEWEST_PATHS, steps=_QUICK_STEPS).glance(workers)


class _Answer(NamedTuple):
    """For one rounding of the delays."""

    mean: Figure
    chance: Figure
    details: dict[str, Any]
    story: Story | None = None


class RiskStudy:
    """All is checked before any work starts."""

    def __init__(
        self,
        scenario: Scenario,
        mission: float | None = None,
        paths: int = PATHS,
        steps: int | None = None,
        nearness: str = "forecast",
    ) -> None:
        _require_limits(scenario)
        _require_clones(scenario)
        scenario.require_accuracy()
        require_memory_for_program(scenario)
        if nearness not in tuple(MEASURES):
            raise ScenarioError(
                f"{argument('nearness')} is {nearness!r}. Choose {' or '.join(MEASURES)}."
            )
        self._scenario, self._nearness = scenario, nearness
        self._mission = _mission_steps(scenario, mission)
        self._paths = _whole("paths", paths, FEWEST_PATHS)
        self._steps = None if steps is None else _whole("steps", steps, FEWEST_STEPS)
        self._replicas = max(math.ceil(self._paths / _LARGEST_REPLICA), _FEWEST_REPLICAS)
        require_memory(
            self._replicas * (self._steps or FEWEST_STEPS) * _BYTES_A_STEP,
            f"{scenario.name}: {self._paths:,} paths of so many steps",
            f"Lower {argument('steps')} or {argument('paths')}.",
        )

    @property
    def fingerprint(self) -> str:
        settings = [self._mission, self._paths, self._steps, self._nearness]
        return store.fingerprint(self._scenario, settings)

    def run(
        self,
        workers: Workers,
        folder: Path | None = None,
        progress: Progress = lambda done, total: None,
    ) -> dict[str, Any]:
        scenario = self._scenario
        if folder is not None:
            manifest = folder / store.RISK_FILE
            claim_study_folder(manifest, store.RISK_FORMAT, "risk", scenario, self.fingerprint)
        for note in scenario.lasting_notes:
            log.warning(note)
        plans = self._plans()
        steps = sum(plan.timeline.steps for plan in plans)
        if self._steps is None and self._paths * steps > _LONG_WORK:
            log.warning(
                f"This will take long: {self._paths:,} paths of {steps:,} steps. "
                f"Fewer {argument('steps')} are quicker, but may give only bounds."
            )
        replicas = [self._replicas_of(plan, self._replicas, _RAREST) for plan in plans]
        tallies = _simulate_all(workers, replicas, progress)
        answers = list(map(_split_answer, plans, replicas, tallies))
        summary, story = self._summary(*answers), answers[0].story
        if doubt := convergence_text(summary):
            log.warning(doubt)
        if folder is not None:
            store.finish(folder, summary, story)
        return summary

    def glance(self, workers: Workers) -> dict[str, Any]:
        return self._summary(*(self._glance(plan, workers) for plan in self._plans()))

    def _plans(self) -> list[Plan]:
        """For the scenario, and then for the other rounding of its delays if any are rounded."""
        scenarios = filter(None, (self._scenario, self._scenario.other_rounding))
        return [make_plan(each, self._steps, self._mission) for each in scenarios]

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
        is_slow = self._scenario.kind.feedback  # its program is large
        if is_slow or not (reaches_past or pilot.failed_at.all()):
            return _plain_answer(plan)
        plan = plan._replace(timeline=timeline)
        replicas = self._replicas_of(plan, count, _QUICK_RAREST)
        return _split_answer(plan, replicas, *_simulate_all(workers, [replicas]))

    def _replicas_of(self, plan: Plan, count: int, rarest: float) -> list[Replica]:
        scenario, pilot, timeline = plan.scenario, plan.pilot, plan.timeline
        size = math.ceil(self._paths / count / HAND) * HAND
        return [
            Replica(scenario.packed, number, size, self._nearness, timeline, pilot, rarest)
            for number in range(count)
        ]

    def _summary(self, own: _Answer, other: _Answer | None = None) -> dict[str, Any]:
        scenario, dt = self._scenario, self._scenario.plant.dt
        mean, chance, roundings = own.mean, own.chance, None
        if other is not None:
            assert scenario.other_rounding is not None
            timings = scenario.actuator.timing, scenario.other_rounding.actuator.timing
            roundings = [
                {"timing": timing, **self._figures(answer.mean, answer.chance)}
                for timing, answer in zip(timings, (own, other), strict=True)
            ]
            if other.mean.low * _FAR_WORSE < mean.low:
                mean = spanning(mean, other.mean)
            if other.chance.high > chance.high * _FAR_WORSE or "rounding" in mean.doubts:
                chance = spanning(chance, other.chance)
        summary: dict[str, Any] = as_stored(
            {
                "format": store.RISK_FORMAT,
                "scenario": scenario.name,
                **self._figures(mean, chance),
                "mission_steps": self._mission,
                "mission_seconds": None if dt is None else self._mission * dt,
                "roundings": roundings,
                **scenario.verdict.record(),
                "replayed": is_replayed(scenario),
                "nearness": self._nearness,
                **own.details,
                "versions": {"lossyloop": version("lossyloop")},
            }
        )
        return summary

    def _figures(self, mean: Figure, chance: Figure) -> dict[str, Any]:
        mean, chance = reconciled(mean, chance, self._mission)
        return {
            "converged": not mean.doubts,
            "doubts": mean.doubts,
            **_entries("mean_steps_to_failure", mean, 1.0),
            **_entries("mean_seconds_to_failure", mean, self._scenario.plant.dt),
            **_entries("failure_probability", chance, 1.0),
            "failure_probability_doubts": chance.doubts,
        }


def _simulate_all(
    workers: Workers, groups: list[list[Replica]], progress: Progress = lambda done, total: None
) -> list[list[Tally]]:
    finished: list[dict[int, Tally]] = [{} for _ in groups]
    total = sum(map(len, groups))
    progress(0, total)
    for group, tallies in zip(groups, finished, strict=True):
        for replica, tally in workers.map(simulate, iter(group)):
            tallies[replica.number] = tally
            progress(sum(map(len, finished)), total)
    return [[tallies[number] for number in sorted(tallies)] for tallies in finished]


def _split_answer(plan: Plan, replicas: list[Replica], tallies: list[Tally]) -> _Answer:
    timeline = plan.timeline
    outlook = plan.settling.outlook(timeline.warmup)
    evidence = Evidence(tallies, timeline, plan.pilot, plan.plain, outlook)
    mean, chance = evidence.mean_steps(), evidence.mission_probability()
    story = _typical_story(tallies, evidence.early_probability())
    is_unsettled = "unsettled" in mean.doubts + chance.doubts
    details = {
        "unsettled_by": evidence.obstacle() if is_unsettled else None,
        "warmup_failure_probability": evidence.early_probability(),
        "diverged_share": _diverged_share(tallies),
        "typical_failure": None if story is None else _outline(plan.scenario, story),
        "replicas": len(replicas),
        "paths": sum(replica.paths for replica in replicas),
        "steps": timeline.steps,
        "warmup": timeline.warmup,
    }
    return _Answer(mean, chance, details, story)


def _plain_answer(plan: Plan) -> _Answer:
    pilot, plain = plan.pilot, plan.plain
    details = {
        "unsettled_by": None,
        "warmup_failure_probability": plain.failures(pilot.forgetting) / plain.paths,
        "diverged_share": None,
        "typical_failure": None,
        "replicas": 0,
        "paths": len(pilot.failed_at),
        "steps": pilot.steps,
        "warmup": pilot.forgetting,
    }
    return _Answer(plain.mean_steps(), plain.probability(plan.timeline.mission), details)


def _require_limits(scenario: Scenario) -> None:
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
            f"that it does not declare as its state. See docs/extending.md. {plain}"
        )


def _whole(name: str, value: object, least: int) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise ScenarioError(
            f"{argument(name)} is {value!r}, but must be a whole number of {least} or more."
        )
    return int(value)


def _mission_steps(scenario: Scenario, seconds: object) -> int:
    if seconds is None:
        return scenario.steps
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


def _entries(name: str, figure: Figure, unit: float | None) -> dict[str, float | None]:
    values = {name: figure.value, f"{name}_low": figure.low, f"{name}_high": figure.high}
    if unit is None:
        return dict.fromkeys(values)
    return {key: None if value is None else value * unit for key, value in values.items()}


def _diverged_share(tallies: Sequence[Tally]) -> float:
    failures = sum(float(tally.failures.sum()) for tally in tallies)
    return sum(tally.diverged for tally in tallies) / failures if failures else 0.0


def _typical_story(tallies: Sequence[Tally], early_probability: float) -> Story | None:
    """Each replica has drawn one. This is the one with the median outage."""
    early = [tally.early_story for tally in tallies if tally.early_story]
    late = [tally.late_story for tally in tallies if tally.late_story]
    stories = early if early_probability > 0.5 or not late else late
    stories.sort(key=lambda story: max(story.outages))
    return stories[len(stories) // 2] if stories else None


def _outline(scenario: Scenario, story: Story) -> dict[str, Any]:
    plant, last = scenario.plant, story.states[-1]
    assert plant.limits is not None
    lower, upper = plant.limits
    crossed = np.flatnonzero((last < lower) | (last > upper))
    state = int(crossed[0]) if len(crossed) else None
    at_bounds = (story.applied <= plant.u_min) | (story.applied >= plant.u_max)
    command_outage, *sensor_outage = story.outages
    return {
        "state": None if state is None else plant.state_signals[state].name,
        "unit": None if state is None else plant.state_signals[state].unit,
        "limit": None if state is None else np.clip(last, lower, upper)[state],
        "steps_traced": len(story.applied),
        "command_outage_steps": command_outage,
        "sensor_outage_steps": sensor_outage[0] if sensor_outage else None,
        "saturated_steps": int(at_bounds.any(axis=1).sum()),
    }
