"""Which trials may be recommended, which is best, and which tie with it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from lossyloop.scenario.kinds.predictive import USUAL_CROSSING_CHANCE, PredictiveTable
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.comparing.results import Objection
from lossyloop.study.comparing.trials import Trial
from lossyloop.study.estimates.statistics import t_factor

NEGLIGIBLE = 1e-3  # a share of the cost
_ROUNDING = 1e-7  # the same
_MUCH_DEARER = 1.25  # times, with delays rounded up, where the paths are few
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
        if trial.is_ruined_by_rounding:
            return "rounding"
        if not self._keeps_share(trial):
            return "packets"
        return "crossings" if self._crosses_too_often(trial) else None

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
        percent = trial.cell.metrics.get("limit_violation_percent")
        if percent is None:
            return False
        return percent.value - t_factor(trial.paths) * percent.stderr > 100 * self.crossing_chance


def mark_ruined(trials: Sequence[Trial], rules: Rules) -> None:
    """Those that suffer with delays rounded up, unless no sound one does much better then."""
    costs = {trial: trial.cost * ratio for trial in trials if (ratio := trial.rounded_up_ratio)}
    rivals = [costs[trial] for trial in rules.eligible(trials) if trial in costs]
    least = min(rivals, default=math.inf)
    for trial, cost in costs.items():
        if trial.suffers_rounded_up and (cost == math.inf or cost > _MUCH_DEARER * least):
            trial.is_ruined_by_rounding = True


def cheapest(trials: Sequence[Trial]) -> Trial:
    """Judged beside one with the most paths, since other paths have other random draws."""
    yardstick = max(trials, key=lambda trial: (trial.paths, -trial.cost))
    return min(trials, key=lambda trial: trial.excess_over(yardstick).value)


def ties(trial: Trial, other: Trial) -> bool:
    """Whether its cost is not clearly above the other's, or only by a trifle."""
    low, _ = trial.excess_over(other).interval()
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
    excess = trial.excess_over(leader)
    _, high = excess.interval()
    return high <= NEGLIGIBLE and excess.value <= max(excess.stderr, _ROUNDING)


def _drawbacks(trial: Trial) -> tuple[bool, bool, float, float]:
    """In the order of their weight."""
    problem = trial.scenario.problem
    first = not trial.cell.guaranteed, not trial.candidate.is_own
    # An unstable plant is lost in an outage that outlasts the plan, too rarely for a run to show.
    if not problem.modes.lyapunov_stable:
        return *first, -(trial.scenario.controller.packet_share or 1), -problem.horizon
    return *first, trial.bytes_per_step, 0
