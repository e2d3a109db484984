"""The first sentence about a run, for the terminal and the pages alike."""

from collections.abc import Mapping
from typing import Any

from lossyloop.launch.record.crossings import crossing_text
from lossyloop.readers.phrases import counted
from lossyloop.reports.wording import number
from lossyloop.scenario.resolved import Scenario


def run_answer(summary: Mapping[str, Any], scenario: Scenario) -> str:
    if crossing := summary.get("first_crossing"):
        return f"{scenario.name}: {crossing_text(crossing)}"
    ending = "the state diverged" if summary.get("diverged") else summary["status"]
    text = f"{scenario.name}: {ending} after {counted(summary['steps'], 'step')}"
    if summary["status"] == "completed":
        return f"{text}, at an average cost of {number(summary['average_cost'])}."
    return f"{text}."
