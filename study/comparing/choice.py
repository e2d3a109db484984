"""Which trials may be recommended, which is best, and which tie with it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from lossyloop.scenario.kinds.predictive import USUAL_CROSSING_CHANCE, PredictiveTable
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.comparing.cases import ROUNDED_UP, RUINOUS
from lossyloop.study.comparing.results import Objection
from lossyloop.study.comparing.trials import Excess, Trial
from lossyloop.study.estimates.statistics import t_factor

NEGLIGIBLE = 1e-3  # a share of the cost
_ROUNDING = 1e-7  # the same
_MUCH_DEARER = 1.05  # times, in a worst case, where the paths are few
_SHARE_TOLERANCE = 0.02  # to which controller.packet_share is met


class Rules(NamedTuple):
    most_share: float
    crossing_chance: float

    @classmethod
    def of(cls, scenario: Scenario, most_share: float) -> "Rules":
        table = scenario.controller
        stated = table.crossing_chance if isinstance(table, PredictiveTable) else None
        return cls(most_share, stated or USUAL_CROSSING_CHANCE)

    def objection(self, trial: Trial) -> Objection | None:
        if trial.dearer_than:
            return "hopeless"
        if trial.diverged or not math.isfinite(trial.cost):
            return "diverged"
        if "no_long_run" in trial.cell.diagnostics:
            return "no_long_run"
        verdict = trial.scenario.verdict
        if verdict.may_be_unstable:  # though its paths may well look calm
            return "unstable" if verdict.status == "unstable" else "timing"
        if not self._keeps_share(trial):
            return "packets"
        if trial.has_met_cases:
            if ROUNDED_UP in trial.cases and trial.cases[ROUNDED_UP].is_lost:
                return "rounding"
            if trial.judged.is_lost:
                return "fragile"
        if trial.passed_over:
            return trial.passed_over
        stated = trial.cases.values() if trial.by_worst_case else ()
        crosses = any(self._crosses_too_often(each) for each in (trial, *stated) if each.paths)
        return "crossings" if crosses else None

    def sound(self, trials: Sequence[Trial]) -> list[Trial]:
        return [trial for trial in trials if self.objection(trial) is None]

    def eligible(self, trials: Sequence[Trial]) -> list[Trial]:
        """If none keeps to the state limits, those that fail in nothing else."""
        return self.sound(trials) or [
            trial for trial in trials if self.objection(trial) == "crossings"
        ]

    def _keeps_share(self, trial: Trial) -> bool:
        aims_within = (trial.scenario.controller.packet_share or 1) <= self.most_share
        return trial.packet_share <= self.most_share + (_SHARE_TOLERANCE if aims_within else 0)

    def _crosses_too_often(self, trial: Trial) -> bool:
        if trial.scenario.plant.limits is None:
            return False
        percents = trial.each_path("limit_violation_percent")
        margin = t_factor(trial.paths) * percents.std(ddof=1) / math.sqrt(trial.paths)
        return bool(percents.mean() - margin > 100 * self.crossing_chance)


def pass_over(trials: Sequence[Trial], rules: Rules) -> None:
    """Marks those whose worst case speaks against them. `trials` starts with the user's own.

    Until a candidate has met the other cases, it is taken to bear them as well as it may.
    """
    for trial in trials:
        trial.passed_over = None
    own, eligible = trials[0], rules.eligible(trials)
    if own in eligible:
        for trial in eligible:
            if _is_dearer_at_worst(trial, own):
                trial.passed_over = "less_robust"
    eligible = [trial for trial in eligible if not trial.passed_over]
    if own.by_worst_case or not eligible:
        return
    # A ruined one counts at a share of its worst cost, so that it stays if none does better.
    leader = cheapest(eligible)
    ruin = {trial: trial.worst.ratio / RUINOUS for trial in eligible if trial.worst}
    least_ruin = min(ruin.values(), default=0)
    for trial in eligible:
        # Sending less makes no controller more robust.
        is_thrifty = (trial.scenario.controller.packet_share or 1) < rules.most_share
        ruin.setdefault(trial, least_ruin if is_thrifty else 0)
    scores = {each: (1 + excess(each, leader).value) * max(ruin[each], 1) for each in eligible}
    best = min(eligible, key=scores.__getitem__)
    for trial in eligible:
        is_worse = scores[trial] > _MUCH_DEARER * scores[best]
        if trial.worst and ruin[trial] > 1 and is_worse and ties(trial, best):
            trial.passed_over = "rounding" if trial.worst.name == ROUNDED_UP else "fragile"


def _is_dearer_at_worst(trial: Trial, own: Trial) -> bool:
    ours, yours = trial.worst, own.worst
    if ours is None or yours is None or yours.ratio == math.inf:
        return False
    if ours.ratio == math.inf:
        return True
    shared = min(ours.trial.paths, yours.trial.paths)
    return ours.trial.mean_cost(shared) > (1 + NEGLIGIBLE) * yours.trial.mean_cost(shared)


def excess(trial: Trial, other: Trial) -> Excess:
    """Of the costs by which the choice is made."""
    return trial.judged.excess_over(other.judged)


def cheapest(trials: Sequence[Trial]) -> Trial:
    """Judged beside one with the most paths, since other paths have other random draws."""
    yardstick = max(trials, key=lambda trial: (trial.judged.paths, -trial.judged.cost))
    return min(trials, key=lambda trial: excess(trial, yardstick).value)


def ties(trial: Trial, other: Trial) -> bool:
    """Whether its cost is not clearly above the other's, or only by a trifle."""
    low, _ = excess(trial, other).interval()
    return low <= NEGLIGIBLE


def choose(eligible: Sequence[Trial]) -> Trial:
    """The best, or a tie with it whose commands fit a datagram and that loses no guarantee."""
    best = _best(eligible)
    if best.fits_datagram:
        return best
    as_safe = [trial for trial in eligible if trial.cell.guaranteed >= best.cell.guaranteed]
    fitting = [trial for trial in as_safe if trial.fits_datagram and ties(trial, best)]
    return _best(fitting) if fitting else best


def _best(eligible: Sequence[Trial]) -> Trial:
    """The cheapest, unless another is as good for sure and has something else in its favour."""
    leader = cheapest(eligible)
    equals = [trial for trial in eligible if _equals(trial, leader)]
    return min(equals, key=_drawbacks)


def _equals(trial: Trial, leader: Trial) -> bool:
    gap = excess(trial, leader)
    _, high = gap.interval()
    return high <= NEGLIGIBLE and gap.value <= max(gap.stderr, _ROUNDING)


def _drawbacks(trial: Trial) -> tuple[bool, bool, float, float]:
    """In the order of their weight."""
    problem = trial.scenario.problem
    first = not trial.cell.guaranteed, not trial.candidate.is_own
    # An unstable plant is lost in an outage that outlasts the plan, too rarely for a run to show.
    if not problem.modes.lyapunov_stable:
        return *first, -(trial.scenario.controller.packet_share or 1), -problem.horizon
    return *first, trial.bytes_per_step, 0
