"""Runs `compare` for the command and the function alike, with each warning once it is known."""

import logging
from collections.abc import Callable
from pathlib import Path

from msgspec.structs import replace

from lossyloop.export.exporting import refusal_of
from lossyloop.reports.checks.notes import ignored_delay_note
from lossyloop.reports.comparisons.verdict import warnings
from lossyloop.reports.wording import bound_caveat
from lossyloop.scenario.errors import argument
from lossyloop.scenario.load import load_scenario
from lossyloop.study.analysis.lower_bound import non_gaussian_noise
from lossyloop.study.analysis.timing import ignored_delay
from lossyloop.study.comparing.comparing import CompareStudy
from lossyloop.study.comparing.results import COMPARE_FOLDER, Comparison, Row
from lossyloop.study.comparing.spans import longest_record
from lossyloop.study.folder import as_record, write_summary
from lossyloop.study.sweeps.sweeping import Progress
from lossyloop.study.sweeps.workers import Workers

_LONG_RUN = 4000  # steps

log = logging.getLogger("lossyloop")


def run_comparison(
    study: CompareStudy,
    workers: Workers,
    folder: Path | None,
    progress: Progress = lambda done, total: None,
    show: Callable[[Row], None] = lambda row: None,
) -> Comparison:
    if folder is not None:
        COMPARE_FOLDER.claim_for(folder, study.scenario, study.fingerprint)
    notes = _notes(study)
    for note in notes:
        log.warning(note)
    if study.may_lengthen and study.span.steps > _LONG_RUN:
        log.warning(
            f"This will take long: a path needs {study.span.steps:,} steps, to reach steady "
            f"state and replay any log. Fewer {argument('steps')} are quicker, but less sure."
        )
    caveat = bound_caveat(non_gaussian_noise(study.scenario))
    found = replace(study.run(workers, progress, show), notes=notes, lower_bound_caveat=caveat)
    if found.recommended is not None:
        refusal = refusal_of(load_scenario(study.scenario, found.recommended))
        found = replace(found, exportable=refusal is None, export_refusal=refusal)
    for text in warnings(found):
        log.warning(text)
    if folder is not None:
        write_summary(folder, as_record(found))
    return found


def _notes(study: CompareStudy) -> list[str]:
    scenario = study.scenario
    notes = list(scenario.lasting_notes)
    if ignored := ignored_delay(scenario):
        notes.append(ignored_delay_note(ignored, scenario.plant.dt))
    record = longest_record(scenario)
    if record > study.span.steps:
        notes.append(
            f"Only the first {study.span.steps:,} of the {record:,} recorded steps are "
            f"replayed: raise {argument('steps')} to replay them all."
        )
    return notes
