"""Scenarios, closed-loop runs and their records. See docs/python.md."""

from lossyloop.launch.record.results import Run, load_run
from lossyloop.launch.runner import plan, run
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.load import load_scenario
from lossyloop.scenario.resolved import Scenario

__all__ = ["Run", "Scenario", "ScenarioError", "load_run", "load_scenario", "plan", "run"]
