"""Selection by racing: a slow candidate gets more paths only while it may still win."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

from lossyloop.study.comparing.cases import MOST_STATES_FOR_ALL, far_limits
from lossyloop.study.comparing.choice import NEGLIGIBLE, Rules, cheapest, choose, excess, pass_over
from lossyloop.study.comparing.results import Row
from lossyloop.study.comparing.screening import screen
from lossyloop.study.comparing.spans import LONGEST, Span
from lossyloop.study.comparing.trials import Candidate, Trial, TrialRunner

FEWEST_PATHS = 4
_PROBES = 2
_CASE_PATHS = 16  # without [uncertainty], where the cases need only show what ruins a loop
_GROWTH = 3
_SURE = 0.99  # before a candidate is dropped


class Race:
    """`trials` starts with that of the user's controller."""

    def __init__(
        self,
        rules: Rules,
        paths: int,
        runner: TrialRunner,
        show: Callable[[Row], None] = lambda row: None,
    ) -> None:
        self._rules, self._paths, self._runner, self._show = rules, paths, runner, show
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
        while self._meet_cases(others):
            pass
        sound = self._rules.sound(others)
        hopeless = screen(slow, cheapest(sound).judged, self._runner) if sound else {}
        self._run_first_paths(
            [trial for trial in slow if trial not in hopeless], "trying slow candidates"
        )
        self.trials = [hopeless.get(trial, trial) for trial in self.trials]

    def finish(self) -> None:
        """Ends when no more paths could change the choice."""
        while self._meet_cases(self.trials) or self._add_paths() or self._reinstate():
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

    def _meet_cases(self, trials: Sequence[Trial]) -> bool:
        """Yours and the choice so far meet the other cases, and so do all for which that is quick.

        No candidate gains by them, so one that is not chosen without them would not be with them.
        """
        eligible = self._rules.eligible(trials)
        needed = (trials[0], choose(eligible)) if eligible else (trials[0],)
        wanted: dict[Trial, int] = {}
        for trial in trials:
            if trial.is_lost or trial.dearer_than:
                continue
            if trial.has_met_cases or trial in needed or _meets_cases_quickly(trial):
                paths = _case_paths(trial, self._paths)
                cases = trial.cases.values()
                wanted |= {each: paths for each in cases if each.paths < paths and not each.is_lost}
                trial.has_met_cases = True
        self._runner.run(wanted, "trying other gains, delays and models")
        pass_over(trials, self._rules)
        eligible = self._rules.eligible(trials)
        return bool(eligible) and not choose(eligible).has_met_cases

    def _reinstate(self) -> bool:
        """Those that were dropped in favour of a leader that has since been set aside."""
        sound = self._rules.sound(self.trials)
        least = min((trial.judged.cost for trial in sound), default=math.inf)
        anew = {
            trial: Trial(trial.candidate, self.trials[0].span)
            for trial in self.trials
            if trial.dearer_than and trial.dearer_than < least
        }
        self._run_first_paths(list(anew.values()), "trying slow candidates")
        self.trials = [anew.get(trial, trial) for trial in self.trials]
        return bool(anew)

    def _run_first_paths(self, trials: Sequence[Trial], activity: str) -> None:
        wanted = {trial: _first_paths(trial, self._paths) for trial in trials}
        for trial in self._run_with_probes(wanted, activity):
            candidate, paths = trial.candidate, trial.paths
            is_yours = candidate.is_own or candidate.is_retuned
            self._show(Row(candidate.name, is_yours, paths, trial.mean_cost(paths)))

    def _run_with_probes(self, wanted: Mapping[Trial, int], activity: str) -> Iterator[Trial]:
        """A runaway path needs a hard solve in each step, so where one is likely a few go ahead."""
        scenario = self.trials[0].scenario
        if not scenario.problem.modes.lyapunov_stable and scenario.plant.limits:
            probed = self._runner.run_in_turn(dict.fromkeys(wanted, _PROBES), activity)
            yield from (trial for trial in probed if trial.diverged)
            wanted = {trial: paths for trial, paths in wanted.items() if not trial.diverged}
        yield from self._runner.run_in_turn(wanted, activity)


def _may_win(trial: Trial, chosen: Trial) -> bool:
    low, _ = excess(trial, chosen).interval(_SURE)
    return low < -NEGLIGIBLE


def _meets_cases_quickly(trial: Trial) -> bool:
    scenario = trial.scenario
    if trial.is_slow or scenario.user_files:
        return False
    is_small = scenario.plant.shown <= MOST_STATES_FOR_ALL
    return trial.by_worst_case or (is_small and far_limits(scenario) is None)


def _case_paths(trial: Trial, paths: int) -> int:
    if trial.by_worst_case:
        return trial.paths
    return min(trial.paths, _first_paths(trial, paths), _CASE_PATHS)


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
