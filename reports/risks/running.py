"""Runs `risk` for the command and the function alike, with each warning as soon as it is known."""

import logging
from pathlib import Path

from lossyloop.reports.risks.text import convergence_text
from lossyloop.scenario.errors import argument
from lossyloop.study.risks.assessing import RiskStudy
from lossyloop.study.risks.results import Risk
from lossyloop.study.risks.store import RISK_FOLDER, save_risk
from lossyloop.study.sweeps.sweeping import Progress
from lossyloop.study.sweeps.workers import Workers

_LONG_WORK = 2e7  # steps of all the paths together

log = logging.getLogger("lossyloop")


def run_risk(
    study: RiskStudy,
    workers: Workers,
    folder: Path | None,
    progress: Progress = lambda done, total: None,
) -> Risk:
    if folder is not None:
        RISK_FOLDER.claim_for(folder, study.scenario, study.fingerprint)
    for note in study.scenario.lasting_notes:
        log.warning(note)
    plans = study.plans()
    steps = sum(plan.timeline.steps for plan in plans)
    if study.steps is None and study.paths * steps > _LONG_WORK:
        log.warning(
            f"This will take long: {study.paths:,} paths of {steps:,} steps. "
            f"Fewer {argument('steps')} are quicker, but may give only bounds."
        )
    found, trace = study.run(plans, workers, progress)
    if warning := convergence_text(found):
        log.warning(warning)
    if folder is not None:
        save_risk(folder, found, trace)
    return found
