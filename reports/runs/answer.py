"""The first sentence about a run, for the terminal and the pages alike."""

from collections.abc import Mapping
from typing import Any

from lossyloop.launch.record.crossings import crossing_text
from lossyloop.scenario.resolved import Scenario


def run_answer(summary: Mapping[str, Any], scenario: Scenario) -> str:
    if crossing := summary.get("first_crossing"):
        return f"{scenario.name}: {crossing_text(crossing)}"
    return f"{scenario.name}: {summary['status']} after {summary['steps']:,} steps"
