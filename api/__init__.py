"""A co-simulator for control over lossy networks. See docs/python.md.

Each name loads on first use, so that importing the package, as every node does, costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING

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
]

_NAMES_BY_PACKAGE = {
    "controller": ("Policy",),
    "scenario": ("schema",),
    "launch": ("Run", "Scenario", "ScenarioError", "load_run", "load_scenario", "plan", "run"),
    "study": (
        "Sweep",
        "budget",
        "check",
        "compare",
        "fit",
        "load_sweep",
        "report",
        "reproduce",
        "risk",
        "sweep",
    ),
}

if TYPE_CHECKING:
    from lossyloop.controller import Policy
    from lossyloop.launch import Run, Scenario, ScenarioError, load_run, load_scenario, plan, run
    from lossyloop.scenario import schema
    from lossyloop.study import (
        Sweep,
        budget,
        check,
        compare,
        fit,
        load_sweep,
        report,
        reproduce,
        risk,
        sweep,
    )

    __version__: str
else:
    # Hidden from type checkers, which would otherwise accept a misspelt name.
    def __getattr__(name: str) -> object:
        if name == "__version__":
            from importlib.metadata import version

            return version("lossyloop")
        for package, names in _NAMES_BY_PACKAGE.items():
            if name in names:
                return getattr(import_module(f"lossyloop.{package}"), name)
        raise AttributeError(f"module 'lossyloop' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
