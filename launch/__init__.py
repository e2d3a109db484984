"""Scenarios, closed-loop runs and their records. See docs/reference/python.md."""

from typing import TYPE_CHECKING

from lossyloop._lazy import loader

__all__ = ["Run", "Scenario", "ScenarioError", "load_run", "load_scenario", "plan", "run"]

if TYPE_CHECKING:
    from lossyloop._studies.run import Run, load_run, run
    from lossyloop.launch.runner import plan
    from lossyloop.scenario.errors import ScenarioError
    from lossyloop.scenario.load import load_scenario
    from lossyloop.scenario.resolved import Scenario
else:
    __getattr__, __dir__ = loader(
        __name__,
        {
            "Run": "lossyloop._studies.run",
            "Scenario": "lossyloop.scenario.resolved",
            "ScenarioError": "lossyloop.scenario.errors",
            "load_run": "lossyloop._studies.run",
            "load_scenario": "lossyloop.scenario.load",
            "plan": "lossyloop.launch.runner",
            "run": "lossyloop._studies.run",
        },
    )
