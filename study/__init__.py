"""Answers that need many runs, or none. See docs/python.md."""

from lossyloop.study.analysis.checking import check
from lossyloop.study.analysis.fitting import fit
from lossyloop.study.comparing.comparing import compare
from lossyloop.study.paper.reproduction import reproduce
from lossyloop.study.reports.reporting import report
from lossyloop.study.risks.assessing import risk
from lossyloop.study.sweeps.budgeting import budget
from lossyloop.study.sweeps.store import Sweep, load_sweep
from lossyloop.study.sweeps.sweeping import sweep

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
