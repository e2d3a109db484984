"""The folder of a comparison: what it is a comparison of, and its summary."""

from pathlib import Path
from typing import Any

from lossyloop.launch.record.folders import SUMMARY_FILE, read_versioned
from lossyloop.scenario.errors import ScenarioError

COMPARE_FORMAT = 1
COMPARE_FILE = "compare.json"
_KEYS = (
    *("scenario", "recommended", "controller_table", "candidates", "refused", "cost_limit"),
    *("cost_limit_caveat", "max_packet_share", "crossing_chance", "default_weights", "long_run"),
    *("limit_is_of_model", "steps", "warmup", "dt", "notes"),
)


def load_comparison(folder: Path) -> dict[str, Any]:
    if not (folder / SUMMARY_FILE).is_file():
        raise ScenarioError(f"{folder} holds an unfinished comparison. Run its command again.")
    return read_versioned(folder / SUMMARY_FILE, COMPARE_FORMAT, _KEYS)
