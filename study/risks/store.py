"""The folder of a risk study, which holds a failure trace beside the summary."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from lossyloop.launch.record.folders import SCENARIO_FILE, read_versioned, to_json, write_whole
from lossyloop.scenario.load import load_stored
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.folder import StudyFolder, as_record, write_summary
from lossyloop.study.risks.results import Risk
from lossyloop.study.risks.traces import FailureTrace

RISK_FOLDER = StudyFolder(
    "risk", "risk.json", 1, {"study": "the risk of another scenario, or with other options"}
)
_TRACE_FILE = "failure.json"


class StoredRisk(NamedTuple):
    scenario: Scenario
    summary: Risk
    trace: FailureTrace | None


def save_risk(folder: Path, found: Risk, trace: FailureTrace | None) -> None:
    if trace is not None:
        write_whole(folder / _TRACE_FILE, to_json({"format": found.format, **trace._asdict()}))
    write_summary(folder, as_record(found))


def load_risk(folder: Path) -> StoredRisk:
    summary = RISK_FOLDER.load_summary(folder, Risk)
    scenario = load_stored(folder / SCENARIO_FILE)
    trace = _read_trace(folder / _TRACE_FILE, scenario) if summary.typical_failure else None
    return StoredRisk(scenario, summary, trace)


def _read_trace(path: Path, scenario: Scenario) -> FailureTrace:
    stored, plant = read_versioned(path, RISK_FOLDER.format, FailureTrace._fields), scenario.plant
    by_actuator = [len(scenario.actuators)] if len(scenario.actuators) > 1 else []
    try:
        steps = len(stored["sent"])
        return FailureTrace(
            states=np.array(stored["states"], float).reshape(steps + 1, plant.states),
            applied=np.array(stored["applied"], float).reshape(steps, plant.inputs),
            missed=np.array(stored["missed"], bool).reshape(steps, -1),
            sent=np.array(stored["sent"], bool).reshape(steps, *by_actuator),
        )
    except (ValueError, TypeError):
        raise RISK_FOLDER.damaged(path) from None
