"""A co-simulator for control over lossy networks. See docs/reference/python.md.

Each name loads on first use, so that importing the package, as every node does, costs nothing.
"""

from typing import TYPE_CHECKING

from lossyloop._lazy import keep_function, loader

__all__ = [
    "Policy",
    "Run",
    "Scenario",
    "ScenarioError",
    "Sweep",
    "__version__",
    "budget",
    "check",
    "compare",
    "export",
    "fit",
    "load_run",
    "load_scenario",
    "load_sweep",
    "plan",
    "report",
    "reproduce",
    "risk",
    "run",
    "schema",
    "sweep",
    "verify",
]

if TYPE_CHECKING:
    from lossyloop.controller import Policy
    from lossyloop.launch import Run, Scenario, ScenarioError, load_run, load_scenario, plan, run
    from lossyloop.scenario import schema
    from lossyloop.study import (
        Sweep,
        budget,
        check,
        compare,
        export,
        fit,
        load_sweep,
        report,
        reproduce,
        risk,
        sweep,
        verify,
    )

    __version__: str
else:
    # Hidden from type checkers, which would otherwise accept a misspelt name.
    _OF_LAUNCH = ("Run", "Scenario", "ScenarioError", "load_run", "load_scenario", "plan", "run")
    _HOMES = dict.fromkeys(__all__, "lossyloop.study")
    _HOMES |= dict.fromkeys(_OF_LAUNCH, "lossyloop.launch")
    _HOMES |= {"Policy": "lossyloop.controller", "schema": "lossyloop.scenario"}
    _load, _ = loader(__name__, _HOMES)
    keep_function(__name__, "export")

    def __getattr__(name: str) -> object:
        if name != "__version__":
            return _load(name)
        from importlib.metadata import version

        return version("lossyloop")


def __dir__() -> list[str]:
    return list(__all__)
