"""Runs `risk` for the command and the function alike, with each warning as soon as it is known."""

import logging
from pathlib import Path

from lossyloop.launch.activity import doing
from lossyloop.reports.risks.text import convergence_text
from lossyloop.scenario.errors import argument
from lossyloop.study.risks.assessing import RiskStudy
from lossyloop.study.risks.results import Risk, danger, is_covered, worst_risk
from lossyloop.study.risks.store import RISK_FOLDER, StoredRisk, save_risk
from lossyloop.study.risks.traces import FailureTrace
from lossyloop.study.sweeps.sweeping import Progress
from lossyloop.study.sweeps.workers import Workers

_LONG_WORK = 2e7  # steps of all the paths together

_Assessed = tuple[Risk, FailureTrace | None]

log = logging.getLogger("lossyloop")


def run_risk(
    study: RiskStudy,
    workers: Workers,
    folder: Path | None,
    progress: Progress = lambda done, total: None,
) -> StoredRisk:
    if folder is not None:
        RISK_FOLDER.claim_for(folder, study.scenario, study.fingerprint)
    for note in study.scenario.lasting_notes:
        log.warning(note)
    assess = _assess_cases if study.scenario.uncertainty else _assess
    found, trace = assess(study, workers, progress)
    if warning := convergence_text(found):
        log.warning(warning)
    if folder is not None:
        save_risk(folder, found, trace)
    return StoredRisk(study.scenario, found, trace)


def _assess(study: RiskStudy, workers: Workers, progress: Progress) -> _Assessed:
    plans = study.plans()
    steps = sum(plan.timeline.steps for plan in plans)
    if study.steps is None and study.paths * steps > _LONG_WORK:
        log.warning(
            f"This will take long: {study.paths:,} paths of {steps:,} steps. "
            f"Fewer {argument('steps')} are quicker, but may give only bounds."
        )
    return study.run(plans, workers, progress)


def _assess_cases(study: RiskStudy, workers: Workers, progress: Progress) -> _Assessed:
    """The most dangerous first, so that its figures spare the others the full effort."""
    cases, screened = dict(study.scenario.cases), {}
    for number, (name, case) in enumerate(cases.items(), 1):
        with doing(f"screening case {number} of {len(cases)}"):
            screened[name] = study.screen(case, workers)
    assessed: dict[str, Risk] = {}
    traces = {}
    for name in sorted(cases, key=lambda name: danger(screened[name]), reverse=True):
        if not is_covered(screened[name], assessed.values()):
            assessed[name], traces[name] = _assess(study.of_case(cases[name]), workers, progress)
    found = worst_risk(study.scenario, screened, assessed)
    return found, traces[str(found.worst_case)]
