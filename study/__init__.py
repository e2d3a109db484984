"""Answers that need many runs, or none. See docs/python.md."""

from typing import TYPE_CHECKING

from lossyloop._lazy import loader

__all__ = [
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
]

if TYPE_CHECKING:
    from lossyloop._studies.check import check
    from lossyloop.reports.reporting import report
    from lossyloop.study.analysis.fitting import fit
    from lossyloop.study.comparing.comparing import compare
    from lossyloop.study.paper.reproduction import reproduce
    from lossyloop.study.risks.assessing import risk
    from lossyloop.study.sweeps.budgeting import budget
    from lossyloop.study.sweeps.store import Sweep, load_sweep
    from lossyloop.study.sweeps.sweeping import sweep
else:
    __getattr__, __dir__ = loader(
        __name__,
        {
            "Sweep": "lossyloop.study.sweeps.store",
            "budget": "lossyloop.study.sweeps.budgeting",
            "check": "lossyloop._studies.check",
            "compare": "lossyloop.study.comparing.comparing",
            "fit": "lossyloop.study.analysis.fitting",
            "load_sweep": "lossyloop.study.sweeps.store",
            "report": "lossyloop.reports.reporting",
            "reproduce": "lossyloop.study.paper.reproduction",
            "risk": "lossyloop.study.risks.assessing",
            "sweep": "lossyloop.study.sweeps.sweeping",
        },
    )
