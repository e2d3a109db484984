"""`lossyloop.check`."""

from lossyloop._studies.result import Result
from lossyloop.reports.checks.record import check_record
from lossyloop.reports.pages.check_page import check_page
from lossyloop.scenario.load import Source, load_scenario
from lossyloop.study import checking


def check(scenario: Source = None) -> Result:
    """Say what the plant is, whether stability is guaranteed, and the least possible cost.

    Args:
        scenario: A Scenario, a TOML file's path, a mapping of tables, or None for the paper's.

    Returns:
        What `lossyloop check --json` prints, except that an infinite lower bound is math.inf here.
    """
    found = checking.check(load_scenario(scenario))
    return Result(check_record(found)).shown_as(check_page(found))
