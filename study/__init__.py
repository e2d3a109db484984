"""Answers that need many runs, or none. See docs/reference/python.md."""

from typing import TYPE_CHECKING

from lossyloop._lazy import loader

__all__ = [
    "Sweep",
    "budget",
    "check",
    "compare",
    "export",
    "fit",
    "load_sweep",
    "report",
    "reproduce",
    "risk",
    "sweep",
    "verify",
]

if TYPE_CHECKING:
    from lossyloop._studies.budget import budget
    from lossyloop._studies.check import check
    from lossyloop._studies.compare import compare
    from lossyloop._studies.export import export
    from lossyloop._studies.fit import fit
    from lossyloop._studies.reproduce import reproduce
    from lossyloop._studies.risk import risk
    from lossyloop._studies.sweep import Sweep, load_sweep, sweep
    from lossyloop._studies.verify import verify
    from lossyloop.reports.reporting import report
else:
    _HOMES = {name: f"lossyloop._studies.{name}" for name in __all__}
    _HOMES |= dict.fromkeys(("Sweep", "load_sweep"), "lossyloop._studies.sweep")
    _HOMES["report"] = "lossyloop.reports.reporting"
    __getattr__, __dir__ = loader(__name__, _HOMES)
