"""Scenarios, closed-loop runs and their records. See docs/python.md."""

from lossyloop.launch.errors import ScenarioError
from lossyloop.launch.load import load_scenario
from lossyloop.launch.results import Run, load_run
from lossyloop.launch.runner import plan, run
from lossyloop.launch.scenario import Scenario

__all__ = ["Run", "Scenario", "ScenarioError", "load_run", "load_scenario", "plan", "run"]
