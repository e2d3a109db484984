"""Checks, Monte Carlo sweeps, link budgets, the paper's figures and reports. See docs/python.md."""

from lossyloop.study.budgeting import budget
from lossyloop.study.checking import check
from lossyloop.study.reporting import report
from lossyloop.study.reproduction import reproduce
from lossyloop.study.store import Sweep, load_sweep
from lossyloop.study.sweeping import sweep

__all__ = ["Sweep", "budget", "check", "load_sweep", "report", "reproduce", "sweep"]
