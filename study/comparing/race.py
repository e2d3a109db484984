"""Spends paths where they decide: a slow candidate gets more only while it may still win."""

from collections.abc import Sequence

from lossyloop.study.comparing.candidates import Candidate
from lossyloop.study.comparing.choice import NEGLIGIBLE, Rules, choose
from lossyloop.study.comparing.spans import LONGEST, Span
from lossyloop.study.comparing.trials import Track, Trial
from lossyloop.study.sweeps.paths import can_batch

FEWEST_PATHS = 4
_PROBES = 2
_GROWTH = 3
_SURE = 0.99  # before a candidate is dropped


def start(
    candidates: Sequence[Candidate], span: Span, paths: int, track: Track, *, may_lengthen: bool
) -> list[Trial]:
    """The first paths of each, over a span in which the user's controller and ours have settled."""
    while True:
        trials = [Trial(candidate, span) for candidate in candidates]
        if not may_lengthen or 2 * span.steps > LONGEST:
            break
        scouts = _scouts(trials)
        _set_off(scouts, paths, track)
        if not any(map(_needs_longer, scouts)):
            break
        span = span.doubled()
    _set_off(trials, paths, track)
    return trials


def finish(trials: Sequence[Trial], rules: Rules, paths: int, track: Track) -> None:
    """Ends when the choice has all its paths, and no other trial may well be cheaper."""
    while eligible := rules.eligible(trials):
        chosen = choose(eligible)
        open_cases = [
            trial
            for trial in eligible
            if trial.paths < paths and (trial is chosen or _may_win(trial, chosen))
        ]
        if not open_cases:
            return
        track.run({trial: min(_GROWTH * trial.paths, paths) for trial in open_cases})


def _may_win(trial: Trial, chosen: Trial) -> bool:
    low, _ = trial.excess_over(chosen).interval(_SURE)
    return low < -NEGLIGIBLE


def _set_off(trials: Sequence[Trial], paths: int, track: Track) -> None:
    """A runaway path needs a hard solve in each step, so where one is likely a few go ahead."""
    scenario = trials[0].scenario
    if not scenario.problem.modes.lyapunov_stable and scenario.plant.limits:
        track.run(dict.fromkeys(trials, _PROBES))
        trials = [trial for trial in trials if not trial.cell["diverged"]]
    track.run({trial: _first_paths(trial, paths) for trial in trials})


def _scouts(trials: Sequence[Trial]) -> list[Trial]:
    own, *ours = trials
    planners = [trial for trial in ours if trial.scenario.kind.packetised]
    return planners[:1] if own.scenario.kind.feedback else [own, *planners[:1]]


def _needs_longer(trial: Trial) -> bool:
    """No run is long enough for a loop that is known to grow."""
    return "short_run" in trial.cell["doubts"] and not trial.is_proven_unstable


def _first_paths(trial: Trial, paths: int) -> int:
    """Many paths cost little more than one, unless each needs a solver or the user's code."""
    scenario = trial.scenario
    is_confined = scenario.problem.confinement is not None
    if not can_batch(scenario) or (scenario.kind.feedback and is_confined):
        divisor = 25
    elif scenario.kind.feedback or scenario.user_files:
        divisor = 8
    else:
        return paths
    first = max(paths // divisor, FEWEST_PATHS)
    return min(2 * first if trial.candidate.is_own else first, paths)
