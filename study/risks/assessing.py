"""The `risk` study: a pilot, then replicas on the workers, then figures or bounds."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from lossyloop.launch.record.folders import as_stored, claim_study_folder
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.load import Source, load_scenario
from lossyloop.scenario.resolved import Scenario, unpack
from lossyloop.scenario.user_code.fmu import Fmu
from lossyloop.study.reports.risk_text import convergence_text
from lossyloop.study.risks import store
from lossyloop.study.risks.cloning import hides_state
from lossyloop.study.risks.estimates import Evidence
from lossyloop.study.risks.figures import Figure
from lossyloop.study.risks.links import period
from lossyloop.study.risks.pilot import Pilot, fly
from lossyloop.study.risks.population import is_replayed, link_models
from lossyloop.study.risks.replica import Replica, Tally, Timeline, generator, simulate
from lossyloop.study.risks.resampling import HAND
from lossyloop.study.risks.sampling import PlainSample
from lossyloop.study.risks.steering.nearness import MEASURES
from lossyloop.study.risks.stories import Story
from lossyloop.study.sweeps.sweeping import Progress
from lossyloop.study.sweeps.workers import Workers

PATHS = 4096
FEWEST_PATHS, FEWEST_STEPS = 1024, 100
_FEWEST_REPLICAS, _LARGEST_REPLICA = 8, 2048
_LONGEST_SETTLING = 4096  # that is waited for, unless the steps are given
_LEAST_PATIENCE = 1024  # the same, however few they are
_SPREADING = 80  # steps for the paths to spread from the settled loop to the limits
_WINDOW, _LONGEST_WINDOW = 500, 100_000
_QUICK_STEPS = 400
_QUICK_SETTLING, _QUICK_WINDOW = 512, 128  # for a loop that those steps do not settle
_RAREST, _QUICK_RAREST = 1e-40, 1e-12  # the least chance in a step that is sought
_LONG_WORK = 2e7  # steps of all the paths together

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
        if nearness not in tuple(MEASURES):
            raise ScenarioError(
                f"{argument('nearness')} is {nearness!r}. Choose {' or '.join(MEASURES)}."
            )
        self._scenario, self._nearness = scenario, nearness
        self._mission = _mission_steps(scenario, mission)
        self._paths = _whole("paths", paths, FEWEST_PATHS)
        self._steps = None if steps is None else _whole("steps", steps, FEWEST_STEPS)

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
        pilot = self._pilot()
        timeline = self._timeline(pilot)
        if self._steps is None and self._paths * timeline.steps > _LONG_WORK:
            log.warning(
                f"This will take long: {self._paths:,} paths of {timeline.steps:,} steps. "
                f"Fewer {argument('steps')} are quicker, but may give only bounds."
            )
        replicas = max(math.ceil(self._paths / _LARGEST_REPLICA), _FEWEST_REPLICAS)
        summary, story = self._split(workers, pilot, timeline, replicas, _RAREST, progress)
        if doubt := convergence_text(summary):
            log.warning(doubt)
        if folder is not None:
            store.finish(folder, summary, story)
        return summary

    def glance(self, workers: Workers) -> dict[str, Any]:
        """Splitting is left out where the loop settles late, or its steps are slow."""
        pilot = self._pilot()
        timeline = self._timeline(pilot)
        replicas = _FEWEST_REPLICAS
        if pilot.has_settled and timeline.warmup < pilot.settling <= _QUICK_SETTLING:
            window = math.ceil(_QUICK_WINDOW / timeline.cycle) * timeline.cycle
            if window <= _QUICK_STEPS:
                timeline = timeline._replace(warmup=pilot.settling, window=window)
                replicas //= 2  # a step of a small replica is mostly overhead
        is_settled = pilot.has_settled and pilot.settling <= timeline.warmup
        reaches_past = is_settled and timeline.window % timeline.cycle == 0
        is_slow = self._scenario.kind.feedback  # its program is large
        if (reaches_past or pilot.failed_at.all()) and not is_slow:
            return self._split(workers, pilot, timeline, replicas, _QUICK_RAREST)[0]
        sample = PlainSample(pilot, timeline.cycle)
        return self._summary(
            sample.mean_steps(),
            sample.probability(self._mission),
            warmup_failure_probability=sample.failures(pilot.forgetting) / sample.paths,
            diverged_share=None,
            typical_failure=None,
            replicas=0,
            paths=len(pilot.failed_at),
            steps=pilot.steps,
            warmup=pilot.forgetting,
        )

    def _split(
        self,
        workers: Workers,
        pilot: Pilot,
        timeline: Timeline,
        count: int,
        rarest: float,
        progress: Progress = lambda done, total: None,
    ) -> tuple[dict[str, Any], Story | None]:
        scenario = self._scenario
        size = math.ceil(self._paths / count / HAND) * HAND
        replicas = (
            Replica(scenario.packed, number, size, self._nearness, timeline, pilot, rarest)
            for number in range(count)
        )
        progress(0, count)
        finished = {}
        for replica, tally in workers.map(simulate, replicas):
            finished[replica.number] = tally
            progress(len(finished), count)
        tallies = [finished[number] for number in range(count)]
        evidence = Evidence(tallies, timeline, pilot)
        story = _typical_story(tallies, evidence.early_probability())
        summary = self._summary(
            evidence.mean_steps(),
            evidence.mission_probability(),
            warmup_failure_probability=evidence.early_probability(),
            diverged_share=_diverged_share(tallies),
            typical_failure=None if story is None else _outline(scenario, story),
            replicas=count,
            paths=count * size,
            steps=timeline.steps,
            warmup=timeline.warmup,
        )
        return summary, story

    def _summary(self, mean: Figure, chance: Figure, **details: Any) -> dict[str, Any]:
        scenario, dt = self._scenario, self._scenario.plant.dt
        summary: dict[str, Any] = as_stored(
            {
                "format": store.RISK_FORMAT,
                "scenario": scenario.name,
                "converged": not mean.doubts,
                "doubts": mean.doubts,
                **_entries("mean_steps_to_failure", mean, 1.0),
                **_entries("mean_seconds_to_failure", mean, dt),
                "mission_steps": self._mission,
                "mission_seconds": None if dt is None else self._mission * dt,
                **_entries("failure_probability", chance, 1.0),
                "failure_probability_doubts": chance.doubts,
                "replayed": is_replayed(scenario),
                "nearness": self._nearness,
                **details,
                "versions": {"lossyloop": version("lossyloop")},
            }
        )
        return summary

    def _pilot(self) -> Pilot:
        scenario = unpack(self._scenario.packed)  # as a worker has it, with nothing cached
        earliest = _last_change(scenario)
        latest = earliest + _LONGEST_SETTLING
        if self._steps is not None:
            latest = max(self._steps // 2, _LEAST_PATIENCE)
            earliest = min(earliest, latest)
        with threadpool_limits(1), np.errstate(over="ignore", invalid="ignore"):
            pilot = fly(scenario, generator(scenario), earliest, latest)
        return pilot if earliest == _last_change(scenario) else replace(pilot, has_settled=False)

    def _timeline(self, pilot: Pilot) -> Timeline:
        scenario = self._scenario
        cycle = math.lcm(scenario.problem.interval, *map(period, link_models(scenario)))
        warmup = pilot.settling + _SPREADING
        if self._steps is None:
            wanted = max(_WINDOW, 2 * (pilot.settling - _last_change(scenario)))
            if not pilot.has_settled:
                warmup = wanted = pilot.settling // 2  # only a mission this short gets a figure
            window = min(math.ceil(wanted / cycle) * cycle, _LONGEST_WINDOW)
        else:
            warmup = min(warmup, self._steps // 2)
            window = self._steps - warmup
        return Timeline(warmup, window // cycle * cycle or window, cycle, self._mission)


def _last_change(scenario: Scenario) -> int:
    """The step from which the setpoint stays."""
    reference = scenario.setting.reference
    return 0 if reference is None else int(reference.starts[-1])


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
