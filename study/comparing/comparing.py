"""The `compare` study: candidates, a race on common random numbers, and a choice."""

import hashlib
import json
import logging
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from lossyloop.launch.activity import doing
from lossyloop.launch.record.folders import (
    SUMMARY_FILE,
    claim_study_folder,
    to_json,
    write_whole,
)
from lossyloop.reports.checks.notes import ignored_delay_note
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.kinds.controller import LEAST_PACKET_SHARE
from lossyloop.scenario.load import Source, load_scenario
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.timing import ignored_delay
from lossyloop.study.comparing.candidates import Field
from lossyloop.study.comparing.choice import Rules
from lossyloop.study.comparing.race import FEWEST_PATHS, Race
from lossyloop.study.comparing.spans import Span, first_span, longest_record
from lossyloop.study.comparing.store import COMPARE_FILE, COMPARE_FORMAT
from lossyloop.study.comparing.summary import summarise
from lossyloop.study.comparing.trials import Track
from lossyloop.study.comparing.wording import warnings
from lossyloop.study.sweeps.paths import require_room
from lossyloop.study.sweeps.sweeping import Progress
from lossyloop.study.sweeps.workers import Workers

_PATHS, _PATHS_OF_CODE = 100, 36
_LONG_RUN = 4000  # steps
_USUAL_BATCHES = 40  # of all the candidates, whose results are kept

log = logging.getLogger("lossyloop")


def compare(
    scenario: Source = None,
    *,
    max_packet_share: float | None = None,
    paths: int | None = None,
    steps: int | None = None,
    warmup: int | None = None,
    out: str | PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Try the scenario's controller and ours on the same noise and losses, and name the best.

    Args:
        scenario: A Scenario, a TOML file's path, a mapping of tables, or None for the paper's.
        max_packet_share: The largest share of steps in which the choice may send; by default,
            the scenario's controller.packet_share, or else 1.
        paths: The paths of the choice; by default 100, or 36 if the scenario runs code.
            A candidate that is slow and clearly dearer gets fewer.
        steps: The steps of each path; by default, enough for the loop to settle.
        warmup: The first steps that are left out; by default, those in which it settles.
        out: A folder for the results, of which `report` makes a page. Without it, none is kept.
        jobs: The number of worker processes; by default, one for each core.
        scheduler: The address of a Dask scheduler, whose workers take the place of `jobs`.

    Returns:
        What `lossyloop compare --json` prints. Its `recommended` holds overrides for
        `load_scenario`, or is None if no candidate holds the plant.
    """
    study = Comparison(load_scenario(scenario), max_packet_share, paths, steps, warmup)
    with Workers(jobs, scheduler) as workers:
        return study.run(workers, None if out is None else Path(out))


class Comparison:
    """All is checked before any work starts."""

    def __init__(
        self,
        scenario: Scenario,
        max_packet_share: float | None,
        paths: int | None,
        steps: int | None,
        warmup: int | None,
    ) -> None:
        scenario.require_accuracy()
        _require_whole("paths", paths, FEWEST_PATHS)
        _require_whole("steps", steps, 1)
        _require_whole("warmup", warmup, 0)
        self._scenario = scenario
        self._most_share = _most_share(scenario, max_packet_share)
        usual_paths = _PATHS_OF_CODE if scenario.user_files else _PATHS
        self._paths = int(paths or usual_paths)
        with threadpool_limits(1):
            self._span = _span(scenario, steps, warmup)
        require_room(self._span.applied_to(scenario), _USUAL_BATCHES, argument("steps"))
        self._may_lengthen = steps is None and warmup is None and not self._span.is_task

    @property
    def fingerprint(self) -> str:
        options = [self._most_share, self._paths, repr(self._span), self._may_lengthen]
        identity = json.dumps([self._scenario.fingerprint, options])
        return hashlib.sha256(identity.encode()).hexdigest()[:10]

    def run(
        self,
        workers: Workers,
        folder: Path | None = None,
        progress: Progress = lambda done, total: None,
    ) -> dict[str, Any]:
        scenario = self._scenario
        if folder is not None:
            manifest = folder / COMPARE_FILE
            claim_study_folder(manifest, COMPARE_FORMAT, "comparison", scenario, self.fingerprint)
        notes = self._notes()
        for note in notes:
            log.warning(note)
        if self._may_lengthen and self._span.steps > _LONG_RUN:
            log.warning(
                f"This will take long: a path needs {self._span.steps:,} steps, to settle and to "
                f"meet all of its link. Fewer {argument('steps')} are quicker, but less sure."
            )
        with threadpool_limits(1), np.errstate(over="ignore", invalid="ignore"):
            summary = self._race(workers, Track(workers, progress)) | {"notes": notes}
        for text in warnings(summary):
            log.warning(text)
        if folder is not None:
            write_whole(folder / SUMMARY_FILE, to_json(summary))
        return summary

    def _notes(self) -> list[str]:
        scenario = self._scenario
        notes = list(scenario.lasting_notes)
        if ignored := ignored_delay(scenario):
            notes.append(ignored_delay_note(ignored, scenario.plant.dt))
        record = longest_record(scenario)
        if record > self._span.steps:
            notes.append(
                f"Only the first {self._span.steps:,} of the {record:,} recorded steps are "
                f"replayed: raise {argument('steps')} to meet them all."
            )
        return notes

    def _race(self, workers: Workers, track: Track) -> dict[str, Any]:
        with doing("designing the candidates"):
            field = Field(self._scenario, self._most_share)
        rules = Rules.of(self._scenario, self._most_share)
        race = Race(rules, self._paths, track)
        race.start(field.candidates, self._span, may_lengthen=self._may_lengthen)
        race.finish()
        return summarise(race.trials, field.refusals, rules, workers)


def _span(scenario: Scenario, steps: int | None, warmup: int | None) -> Span:
    usual = first_span(scenario)
    if steps is None:
        warmup = usual.warmup if warmup is None else warmup
        steps = usual.steps if usual.is_task else usual.steps - usual.warmup + warmup
    elif warmup is None:
        warmup = min(usual.warmup, steps // 4)
    if warmup >= steps:
        raise ScenarioError(
            f"{argument('warmup', warmup)} leaves none of {steps} steps. "
            f"Lower it, or raise {argument('steps')}."
        )
    return Span(int(steps), int(warmup), usual.is_task)


def _most_share(scenario: Scenario, stated: object) -> float:
    if stated is None:
        return scenario.controller.packet_share or 1.0
    is_number = isinstance(stated, Real) and not isinstance(stated, bool)
    share = float(stated) if is_number and isinstance(stated, Real) else 0.0
    if not LEAST_PACKET_SHARE <= share <= 1:
        raise ScenarioError(
            f"{argument('max_packet_share')} is {stated!r}, but must be a share of the steps, "
            f"from {LEAST_PACKET_SHARE} to 1."
        )
    return share


def _require_whole(name: str, value: object, least: int) -> None:
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ScenarioError(
            f"{argument(name)} is {value!r}, but must be a whole number of {least} or more."
        )
