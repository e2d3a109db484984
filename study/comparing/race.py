"""Selection by racing: a slow candidate gets more paths only while it may still win."""

import math
from collections.abc import Sequence

from lossyloop.study.comparing.candidates import Candidate
from lossyloop.study.comparing.choice import NEGLIGIBLE, Rules, cheapest, choose, mark_ruined, ties
from lossyloop.study.comparing.screening import screen
from lossyloop.study.comparing.spans import LONGEST, Span
from lossyloop.study.comparing.trials import Trial, TrialRunner

FEWEST_PATHS = 4
_PROBES = 2
_ROUNDED_PATHS = 8
_GROWTH = 3
_SURE = 0.99  # before a candidate is dropped


class Race:
    """`trials` starts with that of the user's controller."""

    def __init__(self, rules: Rules, paths: int, runner: TrialRunner) -> None:
        self._rules, self._paths, self._runner = rules, paths, runner
        self.trials: list[Trial] = []

    def start(self, candidates: Sequence[Candidate], span: Span, *, may_lengthen: bool) -> None:
        """The first paths of each, over a span in which the user's loop and ours have settled."""
        while True:
            self.trials = [Trial(candidate, span) for candidate in candidates]
            pilots = _pilots(self.trials)
            if not may_lengthen or 2 * span.steps > LONGEST:
                break
            self._run_first_paths(pilots, "finding how long a run must be")
            if not any(map(_needs_longer, pilots)):
                break
            span = span.doubled()
        slow = [trial for trial in self.trials[1:] if trial.is_slow and trial not in pilots]
        others = [trial for trial in self.trials if trial not in slow]
        self._run_first_paths(others, "trying the quick candidates")
        sound = self._rules.sound(others)
        hopeless = screen(slow, cheapest(sound), self._runner) if sound else {}
        self._run_first_paths(
            [trial for trial in slow if trial not in hopeless], "trying slow candidates"
        )
        self.trials = [hopeless.get(trial, trial) for trial in self.trials]

    def finish(self) -> None:
        """Ends when no more paths could change the choice."""
        while self._add_paths() or self._round_up() or self._reinstate():
            pass

    def _add_paths(self) -> bool:
        """For the choice, and for those that may well be cheaper."""
        eligible = self._rules.eligible(self.trials)
        if not eligible:
            return False
        chosen = choose(eligible)
        wanted = {
            trial: min(_GROWTH * trial.paths, self._paths)
            for trial in eligible
            if trial.paths < self._paths and (trial is chosen or _may_win(trial, chosen))
        }
        self._runner.run(wanted, "telling the best candidates apart")
        return bool(wanted)

    def _round_up(self) -> bool:
        """Tries them with delays rounded up. A slow one is spared unless it may be chosen."""
        eligible = self._rules.eligible(self.trials)
        if not eligible:
            return False
        chosen = choose(eligible)
        has_failed = any(trial.suffers_rounded_up for trial in (chosen, *self.trials[1:]))
        rivals = [each for each in eligible if has_failed or ties(each, chosen) or not each.is_slow]
        wanted = {
            trial.rounded_up: min(trial.paths, _ROUNDED_PATHS)
            for trial in (self.trials[0], *rivals)
            if trial.rounded_up and not trial.rounded_up.paths and not trial.diverged
        }
        self._runner.run(wanted, "trying the best with delays rounded up")
        mark_ruined(self.trials, self._rules)
        return bool(wanted)

    def _reinstate(self) -> bool:
        """Those that were dropped in favour of a leader that has since been set aside."""
        least = min((trial.cost for trial in self._rules.sound(self.trials)), default=math.inf)
        anew = {
            trial: Trial(trial.candidate, self.trials[0].span)
            for trial in self.trials
            if trial.dearer_than and trial.dearer_than < least
        }
        self._run_first_paths(list(anew.values()), "trying slow candidates")
        self.trials = [anew.get(trial, trial) for trial in self.trials]
        return bool(anew)

    def _run_first_paths(self, trials: Sequence[Trial], activity: str) -> None:
        """A runaway path needs a hard solve in each step, so where one is likely a few go ahead."""
        scenario = self.trials[0].scenario
        if not scenario.problem.modes.lyapunov_stable and scenario.plant.limits:
            self._runner.run(dict.fromkeys(trials, _PROBES), activity)
            trials = [trial for trial in trials if not trial.diverged]
        self._runner.run({trial: _first_paths(trial, self._paths) for trial in trials}, activity)


def _may_win(trial: Trial, chosen: Trial) -> bool:
    low, _ = trial.excess_over(chosen).interval(_SURE)
    return low < -NEGLIGIBLE


def _pilots(trials: Sequence[Trial]) -> list[Trial]:
    own, *ours = trials
    planners = [trial for trial in ours if trial.scenario.kind.packetised]
    return planners[:1] if own.scenario.kind.feedback else [own, *planners[:1]]


def _needs_longer(trial: Trial) -> bool:
    """No run is long enough for a loop that is known to grow."""
    return "short_run" in trial.cell.diagnostics and not trial.scenario.verdict.may_be_unstable


def _first_paths(trial: Trial, paths: int) -> int:
    """Many paths cost little more than one, unless each needs a solver or the user's code."""
    if trial.is_slow:
        divisor = 25
    elif trial.scenario.kind.feedback or trial.scenario.user_files:
        divisor = 8
    else:
        return paths
    first = max(paths // divisor, FEWEST_PATHS)
    return min(2 * first if trial.candidate.is_own else first, paths)
