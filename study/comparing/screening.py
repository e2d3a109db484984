"""Drops a slow candidate after a few short paths, if they prove it dearer than the leader.

A cost is never negative. So if a candidate's mean cost is at most m, the product of n independent
paths' costs, each divided by m, ever reaches 100 with a chance of at most 1% (Ville's inequality).
That holds for any law of the costs, however heavy its tails, and whenever the test is stopped.
"""

import math
from collections.abc import Sequence

import numpy as np

from lossyloop.controller.qp.policy import Layout
from lossyloop.controller.solving.choice import first_solver
from lossyloop.study.comparing.spans import Span
from lossyloop.study.comparing.trials import Trial, TrialRunner
from lossyloop.study.estimates.statistics import t_factor

_SURE = 0.99
_EVIDENCE = 1 / (1 - _SURE)
_MOST_PATHS = 4
_SHARE_COUNTED, _LEAST_COUNTED = 1 / 12, 20  # of the counted steps, in a short path
_PIQP_MOST_VARIABLES = 500  # on one path, ADMM catches up with it at about 600


def screen(trials: Sequence[Trial], leader: Trial, runner: TrialRunner) -> dict[Trial, Trial]:
    """The hopeless among `trials`, each with the short trial that shows it."""
    span = _short(leader.span)
    if not trials or 2 * span.steps > leader.span.steps:
        return {}
    short = {trial: Trial(trial.candidate, span, _solver_for_one_path(trial)) for trial in trials}
    early = Trial(leader.candidate, span)
    runner.run(dict.fromkeys(short.values(), 1) | {early: leader.paths}, "trying slow candidates")
    # A transient, or a stall in a record, may make these steps dear for every controller.
    bar = max(_upper_bound(leader), _upper_bound(early))
    while wanted := {
        each: int(paths)
        for each in short.values()
        if each.paths < (paths := _paths_needed(each, bar)) <= _MOST_PATHS
    }:
        runner.run(wanted, "trying slow candidates")
    for each in short.values():
        if _paths_needed(each, bar) <= each.paths:
            each.dearer_than = bar
    return {trial: each for trial, each in short.items() if each.dearer_than}


def _solver_for_one_path(trial: Trial) -> str | None:
    """With mu, ADMM takes many iterations, which pays only if many paths share them."""
    problem = trial.scenario.kind.restrict(trial.scenario.problem)
    variables = Layout(problem).size
    chose_admm = problem.solver == "auto" and first_solver(problem, variables) == "admm"
    return "piqp" if problem.mu and chose_admm and variables <= _PIQP_MOST_VARIABLES else None


def _paths_needed(trial: Trial, bar: float) -> float:
    """To reach the evidence, if more are like those so far. Infinite if none would."""
    costs = trial.each_path("average_cost")
    if trial.diverged or not (bar > 0 and costs.min() > 0):
        return math.inf
    per_path = float(np.log(costs / bar).mean())
    return math.ceil(math.log(_EVIDENCE) / per_path) if per_path > 0 else math.inf


def _short(span: Span) -> Span:
    counted = max(round(_SHARE_COUNTED * (span.steps - span.warmup)), _LEAST_COUNTED)
    return Span(span.warmup + counted, span.warmup, span.is_task)


def _upper_bound(trial: Trial) -> float:
    cost, stderr = trial.cell.cost
    return float(cost + t_factor(trial.paths, _SURE) * stderr)
