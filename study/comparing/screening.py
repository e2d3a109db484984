"""Drops a slow candidate after a few short paths, if they prove it dearer than the leader.

A cost is never negative. So if a candidate's mean cost is at most m, the product of n independent
paths' costs, each divided by m, ever reaches 100 with a chance of at most 1% (Ville's inequality).
That holds for any law of the costs, however heavy its tails, and whenever the test is stopped.
"""

from collections.abc import Sequence

import numpy as np

from lossyloop.study.comparing.spans import Span
from lossyloop.study.comparing.trials import Track, Trial
from lossyloop.study.estimates.statistics import t_factor

_SURE = 0.99
_ROUNDS = (1, 2, 4)  # paths
_SHARE_COUNTED, _LEAST_COUNTED = 1 / 12, 20  # of the counted steps, in a short path
_SUSPECT = 2  # times the leader's cost. A smaller excess is not worth more short paths.


def screen(trials: Sequence[Trial], leader: Trial, track: Track) -> dict[Trial, Trial]:
    """The hopeless among `trials`, each with the short trial that shows it."""
    span = _short(leader.span)
    if not trials or 2 * span.steps > leader.span.steps:
        return {}
    short = {trial: Trial(trial.candidate, span) for trial in trials}
    early = Trial(leader.candidate, span)
    track.run(dict.fromkeys(short.values(), 1) | {early: leader.paths}, "trying slow candidates")
    # A transient, or a stall in a record, may make these steps dear for every controller.
    bar = max(_upper_bound(leader), _upper_bound(early))
    suspects = list(short.values()) if bar > 0 else []
    for paths in _ROUNDS:
        track.run(dict.fromkeys(suspects, paths), "trying slow candidates")
        evidence = {each: np.prod(each.each_path("average_cost") / bar) for each in suspects}
        for each in suspects:
            if evidence[each] * (1 - _SURE) >= 1 and not each.each_path("diverged").any():
                each.dearer_than = bar
        suspects = [
            each for each in suspects if not each.dearer_than and evidence[each] >= _SUSPECT**paths
        ]
    return {trial: each for trial, each in short.items() if each.dearer_than}


def _short(span: Span) -> Span:
    counted = max(round(_SHARE_COUNTED * (span.steps - span.warmup)), _LEAST_COUNTED)
    return Span(span.warmup + counted, span.warmup, span.is_task)


def _upper_bound(trial: Trial) -> float:
    costs = trial.each_path("average_cost")
    stderr = costs.std(ddof=1) / len(costs) ** 0.5
    return float(costs.mean() + t_factor(len(costs), _SURE) * stderr)
