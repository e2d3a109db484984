"""Runs `verify` for the command and the function alike."""

import logging
from pathlib import Path

from lossyloop.study.folder import as_record, write_summary
from lossyloop.study.sweeps.workers import Workers
from lossyloop.study.verifying.results import VERIFY_FOLDER, Verification
from lossyloop.study.verifying.verifying import VerifyStudy


def run_verify(study: VerifyStudy, workers: Workers, folder: Path | None) -> Verification:
    if folder is not None:
        VERIFY_FOLDER.claim_for(folder, study.scenario, study.fingerprint)
    for note in study.scenario.lasting_notes:
        logging.getLogger("lossyloop").warning(note)
    found = study.run(workers)
    if folder is not None:
        write_summary(folder, as_record(found))
    return found
