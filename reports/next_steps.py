"""The command that is worth running after each answer."""

import math
from typing import NamedTuple

from lossyloop.scenario.resolved import Scenario


class NextStep(NamedTuple):
    command: str
    purpose: str

    def text(self, arguments: str = "", manner: str = "") -> str:
        command = " ".join(filter(None, ["lossyloop", self.command, arguments]))
        return f"Next: `{command}`{manner} {self.purpose}."


BUDGET = NextStep("budget --max-cost J", "finds the poorest link that gives a cost of J")
CHECK = NextStep("check", "says whether the loop is stable, and what limits its cost")
COMPARE = NextStep("compare", "looks for a controller that does better")
EXPORT = NextStep("export --out firmware", "writes the controller as C")
RISK = NextStep("risk", "gives the time to failure")
VERIFY = NextStep("verify", "judges the loop by [require]")
# These take no scenario, or another than the one at hand.
EDIT_THE_PAPERS_LOOP = "Next: `lossyloop init paper` writes the paper's loop, for you to edit."
MEASURE = "Next: to see whether your link is that good, give a ping log of it to `lossyloop fit`."
TUNE = "Next: `lossyloop compare` tunes the controller for the setting that you choose."


def after_a_look(scenario: Scenario, *, has_failed: bool = False) -> NextStep:
    """After `check` or `run`."""
    if has_failed or scenario.verdict.may_be_unstable:
        return COMPARE
    if scenario.require:
        return VERIFY
    can_fail = scenario.plant.limits and not scenario.verdict.guaranteed
    return RISK if can_fail else COMPARE


def after_check(scenario: Scenario, bound: float, on_a_perfect_link: float) -> NextStep | None:
    if math.isinf(bound):
        return BUDGET if math.isfinite(on_a_perfect_link) else None
    return after_a_look(scenario)


def after_risk(scenario: Scenario) -> NextStep:
    return VERIFY if scenario.require else COMPARE


def after_verify(verdict: str) -> NextStep | None:
    """The remarks say what would decide an open one."""
    return {"pass": EXPORT, "fail": COMPARE}.get(verdict)
