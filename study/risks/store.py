"""The folder of a risk study: what it is a study of, its summary, and a typical failure."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from lossyloop.launch.record.folders import (
    SCENARIO_FILE,
    SUMMARY_FILE,
    read_versioned,
    to_json,
    write_whole,
)
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.load import load_stored
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.risks.stories import Story

RISK_FORMAT = 1
RISK_FILE = "risk.json"
FAILURE_FILE = "failure.json"


class _Outline(BaseModel):
    state: str | None
    unit: str | None
    limit: float | None
    steps_traced: int
    command_outage_steps: int
    sensor_outage_steps: int | None
    saturated_steps: int


class _Figures(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    converged: bool
    doubts: list[str]
    mean_steps_to_failure: float | None
    mean_steps_to_failure_low: float
    mean_steps_to_failure_high: float | None
    mean_seconds_to_failure: float | None
    mean_seconds_to_failure_low: float | None
    mean_seconds_to_failure_high: float | None
    failure_probability: float | None
    failure_probability_low: float
    failure_probability_high: float
    failure_probability_doubts: list[str]


class _Rounding(_Figures):
    timing: str


class _Summary(_Figures):
    """What a report reads of it. Earlier releases stored none of the keys that have a default."""

    scenario: str
    mission_steps: int
    mission_seconds: float | None
    roundings: list[_Rounding] | None = None
    reasons: list[str] | None = None
    unsettled_by: str | None = None
    warmup_failure_probability: float
    diverged_share: float | None
    typical_failure: _Outline | None
    replayed: bool
    nearness: str
    replicas: int
    paths: int
    steps: int
    warmup: int


class StoredRisk(NamedTuple):
    scenario: Scenario
    summary: dict[str, Any]
    story: Story | None


def fingerprint(scenario: Scenario, settings: list[Any]) -> str:
    return hashlib.sha256(json.dumps([scenario.fingerprint, settings]).encode()).hexdigest()[:10]


def finish(folder: Path, summary: dict[str, Any], story: Story | None) -> None:
    if story is not None:
        write_whole(folder / FAILURE_FILE, to_json({"format": RISK_FORMAT, **story._asdict()}))
    write_whole(folder / SUMMARY_FILE, to_json(summary))


def load_risk(folder: Path) -> StoredRisk:
    if not (folder / SUMMARY_FILE).is_file():
        raise ScenarioError(f"{folder} holds an unfinished risk. Run its command again.")
    summary = read_versioned(folder / SUMMARY_FILE, RISK_FORMAT, ())
    try:
        _Summary.model_validate(summary, strict=True)
    except ValidationError:
        raise _damaged(folder / SUMMARY_FILE) from None
    scenario = load_stored(folder / SCENARIO_FILE)
    story = _read_story(folder / FAILURE_FILE, scenario) if summary["typical_failure"] else None
    return StoredRisk(scenario, summary, story)


def _read_story(path: Path, scenario: Scenario) -> Story:
    stored, plant = read_versioned(path, RISK_FORMAT, Story._fields), scenario.plant
    try:
        steps = len(stored["sent"])
        return Story(
            states=np.array(stored["states"], float).reshape(steps + 1, plant.states),
            applied=np.array(stored["applied"], float).reshape(steps, plant.inputs),
            missed=np.array(stored["missed"], bool).reshape(steps, -1),
            sent=np.array(stored["sent"], bool).reshape(steps),
        )
    except (ValueError, TypeError):
        raise _damaged(path) from None


def _damaged(path: Path) -> ScenarioError:
    return ScenarioError(f"{path} is damaged. Run the risk's command again.")
