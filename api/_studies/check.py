"""`lossyloop.check`."""

from typing import Any

from lossyloop.reports.checks.record import check_record
from lossyloop.scenario.load import Source, load_scenario
from lossyloop.study import checking


def check(scenario: Source = None) -> dict[str, Any]:
    """Say what the plant is, whether stability is guaranteed, and the least possible cost.

    Args:
        scenario: A Scenario, a TOML file's path, a mapping of tables, or None for the paper's.

    Returns:
        What `lossyloop check --json` prints, except that an infinite lower bound is math.inf here.
    """
    return check_record(checking.check(load_scenario(scenario)))
