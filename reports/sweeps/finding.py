"""What a sweep found, in a few sentences."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from lossyloop.readers.phrases import counted, listed
from lossyloop.reports.diagnostics import DIAGNOSTICS
from lossyloop.reports.sweeps.labels import Labels, short_keys
from lossyloop.reports.sweeps.tables import diverged_text
from lossyloop.reports.wording import LABELS, number, rough_number, with_error
from lossyloop.study.sweeps.ranking import Contest, Ranking
from lossyloop.study.sweeps.results import GRAVE, Cell, SweepResult

_MOST_OUTCOMES = 5
_MOST_LISTED = 5
_MOST_TIED = 3  # settings of several keys, in a sentence
_OF_A_MEAN = (*GRAVE, "no_long_run", "short_run", "heavy_tails", "rare_differences")


def finding(sweep: SweepResult, ranking: Ranking) -> list[str]:
    """A paragraph for each outcome, the commonest first."""
    writer = _Writer(sweep, ranking)
    alike = defaultdict(list)
    for contest in ranking.contests:
        alike[writer.names(writer.leaders(contest)), writer.names(contest.diverged)].append(contest)
    outcomes = sorted(alike.values(), key=len, reverse=True)
    found = [writer.outcome(contests) for contests in outcomes[:_MOST_OUTCOMES]]
    if others := sum(map(len, outcomes[_MOST_OUTCOMES:])):
        found.append(f"The tables hold {counted(others, 'setting')} with other outcomes.")
    return found


def sweep_answer(sweep: SweepResult, ranking: Ranking) -> str:
    """The commonest outcome, for the terminal and the page alike."""
    return finding(sweep, ranking)[0]


def warning_text(sweep: SweepResult) -> str:
    """Empty if the means that were ranked can be trusted."""
    raised = {name for each in (*sweep.cells, *sweep.differences) for name in each.diagnostics}
    labels = [DIAGNOSTICS[name].label for name in _OF_A_MEAN if name in raised]
    return f"Some of these figures are in doubt ({'; '.join(labels)})." if labels else ""


class _Writer:
    def __init__(self, sweep: SweepResult, ranking: Ranking) -> None:
        vary = sweep.vary
        self._ranking = ranking
        self._paths = sweep.paths
        self._labels = Labels(vary)
        self._short_keys = short_keys(vary)
        self._conditions = [key for key in vary if key not in ranking.keys and len(vary[key]) > 1]
        self._metric = LABELS[ranking.metric].lower()

    def names(self, cells: Iterable[Cell]) -> tuple[str, ...]:
        """Such as "lqr" where one key is ranked, and "kp 2 with ki 1" where several are."""
        keys = self._ranking.keys
        if len(keys) == 1:
            return tuple(self._labels.of(keys[0], cell.settings[keys[0]]) for cell in cells)
        return tuple(self._setting(cell, keys) for cell in cells)

    def leaders(self, contest: Contest) -> list[Cell]:
        """Of several keys, many settings may tie, so the best comes first."""
        if len(self._ranking.keys) == 1:
            return contest.leaders
        return sorted(contest.leaders, key=self._mean)

    def _setting(self, cell: Cell, keys: list[str]) -> str:
        values = (self._labels.of(key, cell.settings[key]) for key in keys)
        return " with ".join(map("{} {}".format, map(self._short_keys.get, keys), values))

    def outcome(self, contests: list[Contest]) -> str:
        """Of contests with the same leaders, and the same rivals that diverged."""
        first = contests[0]
        if not self._ranking.keys:
            return self._only_cell(first)
        sentences = [self._verdict(contests)]
        if first.leaders:
            sentences += [self._standing(contests), _crossings(contests)]
            sentences.append(self._runners_up(contests))
            if first.diverged:
                sentences.append(f"Paths diverged with {self._rivals(first.diverged)}.")
        text = " ".join(filter(None, [self._where(contests), *sentences]))
        return text if self._conditions else text[0].upper() + text[1:]

    def _only_cell(self, contest: Contest) -> str:
        if contest.diverged:
            return f"Of the paths, {diverged_text(contest.diverged[0])} diverged."
        return f"The {self._metric} is {self._figures([contest])}."

    def _where(self, contests: list[Contest]) -> str:
        if not self._conditions:
            return ""
        total = len(self._ranking.contests)
        keys = [self._short_keys[key] for key in self._conditions]
        if len(contests) == total:
            return f"At every {_listed(keys)} that was tried,"
        if len(contests) > _MOST_LISTED or (len(keys) > 1 and len(contests) > 2):
            return f"In {len(contests):,} of {total:,} settings,"
        if len(keys) == 1:
            (key,) = self._conditions
            values = [self._labels.of(key, contest.best.settings[key]) for contest in contests]
            return f"At {keys[0]} {_listed(values)},"
        settings = (self._setting(contest.best, self._conditions) for contest in contests)
        return f"At {', and at '.join(settings)},"

    def _verdict(self, contests: list[Contest]) -> str:
        leaders, keys = self.leaders(contests[0]), self._ranking.keys
        if not leaders:
            return f"paths diverged with every {listed(self._short_keys[key] for key in keys)}."
        rivals = self._rivals(leaders)
        if len(leaders) == 1:
            return f"the least {self._metric} is that of {rivals}."
        if self._paths == 1:
            return f"one path cannot rank {rivals}. Run more paths."
        tie = f"the least {self._metric} is a tie between {rivals}"
        if len(keys) > 1:
            best, others = self._rivals(leaders[:1]), self._rivals(leaders[1:])
            if len(leaders) > _MOST_TIED:
                others = f"{len(leaders) - 1:,} other settings"
            tie = f"the least {self._metric} is that of {best}, in a tie with {others}"
        widest = max(contest.tie_width for contest in contests)
        if not widest:
            return f"{tie}: every path gave the same."
        if math.isinf(widest):
            return f"{tie}."
        return f"{tie}: {self._paths:,} paths leave room for a gap of up to {_percent(widest)}."

    def _runners_up(self, contests: list[Contest]) -> str:
        if not contests[0].beaten:
            return ""
        nearest = [contest.beaten[0] for contest in contests]
        names = set(self.names(nearest))
        who = f"The next, {names.pop()}," if len(names) == 1 else "The next"
        means = np.array([[self._mean(each.beaten[0]), self._mean(each.best)] for each in contests])
        if not means[:, 1].all():
            return ""
        excesses = means[:, 0] / means[:, 1] - 1
        return f"{who} is {_span(_percent(min(excesses)), _percent(max(excesses)))} higher."

    def _standing(self, contests: list[Contest]) -> str:
        figures = self._figures(contests)
        return f"The least is {figures}." if figures and self._paths > 1 else ""

    def _figures(self, contests: list[Contest]) -> str:
        metric = self._ranking.metric
        cells = [contest.best for contest in contests]
        parts = []
        if len(cells) == 1:
            parts.append(with_error(*cells[0].metrics[metric]))
        # The bound leaves out what a step of the setpoint costs.
        has_bound = (
            0 < cell.lower_bound < math.inf and "iae" not in cell.metrics for cell in cells
        )
        if metric == "average_cost" and all(has_bound):
            ratios = [cell.cost.value / cell.lower_bound for cell in cells]
            times = _span(*(number(float(f"{end(ratios):.3g}")) for end in (min, max)))
            below = ", which a sample can fall below" if min(ratios) < 1 else ""
            parts.append(f"{times} times the lower bound for any controller{below}")
        return ", or ".join(parts)

    def _mean(self, cell: Cell) -> float:
        return cell.metrics[self._ranking.metric].value

    def _rivals(self, cells: Sequence[Cell]) -> str:
        keys, names = self._ranking.keys, _listed(self.names(cells))
        return f"{self._short_keys[keys[0]]} {names}" if len(keys) == 1 else names


def _crossings(contests: list[Contest]) -> str:
    """The ranking is by cost alone, so it may favour what ignores the limits."""
    shares = [each.best.metrics.get("limit_violation_percent", [0])[0] / 100 for each in contests]
    if not any(shares):
        return ""
    span = _span(_percent(min(shares)), _percent(max(shares)))
    return f"With it, a state is over its limit in {span} of steps."


def _listed(words: Sequence[str]) -> str:
    if len(words) > _MOST_LISTED:
        words = [*words[: _MOST_LISTED - 1], f"{len(words) - _MOST_LISTED + 1:,} more"]
    return listed(words)


def _span(low: str, high: str) -> str:
    return low if low == high else f"{low} to {high}"


def _percent(share: float) -> str:
    return f"{rough_number(100 * share)}%"
