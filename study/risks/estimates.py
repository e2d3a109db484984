"""From the replicas' tallies to figures with intervals, or to bounds where they are in doubt.

Splitting that has not converged misses failures, so its figure would be too good. The bounds that
stand in for it do not rest on that figure being near the truth:

- Safety is bounded by the rate of coming part of the way to failure, at the furthest level on
  which the replicas agree, and by what plain sampling saw.
- Danger is bounded by Markov's inequality: an unbiased estimate of a chance is seldom 40 times it.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from lossyloop.plant.model import Array
from lossyloop.study.risks.figures import TAIL, Figure
from lossyloop.study.risks.pilot import Pilot
from lossyloop.study.risks.replica import Tally, Timeline
from lossyloop.study.risks.sampling import PlainSample

_LARGEST_ERROR = 0.15  # the relative standard error beyond which replicas are said to disagree
# A level's sum is known roughly if the standard deviation of its logarithm over the replicas is
# within the first of these. A log-normal mean is then at most 14 medians, so the second times the
# replicas' mean is taken for a bound.
_ROUGH_SPREAD, _ROUGH_MARGIN = 2.3, 40
_SIGNIFICANT = 1e-3
_SMALLEST_TREND = 0.1  # between the window's halves, as a share of the rate
_NEGLIGIBLE = 0.01  # of the mean time: what may come from beyond the window without being sure


class Evidence:
    def __init__(self, tallies: Sequence[Tally], timeline: Timeline, pilot: Pilot) -> None:
        self._tallies, self._timeline, self._pilot = tallies, timeline, pilot
        self._plain = PlainSample(pilot, timeline.cycle)
        warmup, end = timeline.warmup, timeline.steps
        self._time_alive = self._alive(0, end)
        self._exposure = self._alive(warmup, end)
        self._at_end = self._alive(end, end + 1)
        self._window_failures = self._failures(warmup, end)

    def mean_steps(self) -> Figure:
        """What survives the window goes on failing at the window's rate."""

        def mean(time_alive: Array, at_end: Array, exposure: Array, failures: Array) -> Array:
            return time_alive + np.where(at_end > 0, at_end * exposure / failures, 0.0)

        sums = self._time_alive, self._at_end, self._exposure, self._window_failures
        figure = _jackknife(mean, *sums)
        simulated = _jackknife(np.asarray, self._time_alive)
        is_over = (
            figure.value is not None and figure.value <= (1 + _NEGLIGIBLE) * self._time_alive.mean()
        )
        doubts = self._contradiction() or (() if is_over else self._rate_doubts()) or figure.doubts
        if not doubts:
            return figure
        _, low, high, _ = self._plain.mean_steps()
        if "contradicted" not in doubts:
            low = max(low, 0.0 if simulated.doubts else simulated.low)
        if not {"unsettled", "trend", "contradicted"} & set(doubts):
            survivors = _jackknife(np.asarray, self._at_end)
            if not survivors.doubts:
                wait = 1 / self._highest_rate() - (self._timeline.cycle - 1)
                low = max(low, survivors.low * wait)
            if figure.value is not None:
                high = min(high, figure.value / TAIL)
        return Figure(None, min(low, high), high, doubts)

    def mission_probability(self) -> Figure:
        timeline = self._timeline
        simulated = _jackknife(np.asarray, self._failures(0, timeline.mission))
        is_sure = simulated.value is not None and simulated.value >= 1 - _NEGLIGIBLE**3
        rate_doubts = self._rate_doubts()
        if timeline.mission > timeline.warmup and not rate_doubts:
            figure = self._extended_probability()
        elif timeline.mission <= timeline.steps or is_sure:
            figure = simulated
        else:
            figure = simulated._replace(doubts=rate_doubts)
        doubts = self._contradiction() or figure.doubts
        if not doubts:
            assert figure.value is not None
            return Figure(min(figure.value, 1.0), min(figure.low, 1.0), min(figure.high, 1.0))
        low = TAIL * (simulated.value or 0.0) if simulated.doubts else simulated.low
        plain = self._plain.probability(timeline.mission)
        low, high = max(low, plain.low), plain.high
        is_steady = not {"unsettled", "trend"} & set(rate_doubts)
        if "contradicted" not in doubts and (is_steady or timeline.mission <= timeline.steps):
            levels = np.array([tally.mission_levels for tally in self._tallies])
            high = min(high, _furthest_level(levels))
            if is_steady:
                high = min(high, self._probability_by_rate(simulated))
        return Figure(None, low, min(max(high, low), 1.0), doubts)

    def early_probability(self) -> float:
        """Of failing in the warm-up."""
        return float(self._failures(0, self._timeline.warmup).mean())

    def _extended_probability(self) -> Figure:
        """After the warm-up, each cycle takes the same share of what is left."""
        warmup, _, cycle, mission = self._timeline
        cycles, rest = divmod(mission - warmup, cycle)
        starts = np.array([tally.survival[warmup:-1:cycle].sum() for tally in self._tallies])
        in_rest = np.array(
            [tally.failures[warmup:].reshape(-1, cycle)[:, :rest].sum() for tally in self._tallies]
        )

        def probability(
            early: Array, left: Array, starts: Array, whole: Array, part: Array
        ) -> Array:
            log_kept = float(cycles) * np.log1p(-np.minimum(whole / starts, 1 - 1e-16))
            return np.asarray(
                early + left * (np.exp(log_kept) * part / starts - np.expm1(log_kept))
            )

        early, left = self._failures(0, warmup), self._alive(warmup, warmup + 1)
        return _jackknife(probability, early, left, starts, self._window_failures, in_rest)

    def _rate_doubts(self) -> tuple[str, ...]:
        """Why the window's rate of failure cannot be taken to last."""
        timeline, pilot = self._timeline, self._pilot
        is_whole = timeline.window % timeline.cycle == 0
        if not (pilot.has_settled and pilot.settling <= timeline.warmup and is_whole):
            return ("unsettled",)
        if self._has_trend():
            return ("trend",)
        return _jackknife(np.divide, self._window_failures, self._exposure).doubts

    def _has_trend(self) -> bool:
        warmup, window, cycle, _ = self._timeline
        half = window // (2 * cycle) * cycle
        if not half:
            return False
        sums = [
            count(first, first + half)
            for first in (warmup, warmup + half)
            for count in (self._failures, self._alive)
        ]
        ratio = _jackknife(lambda a, b, c, d: (c / d) / (a / b), *sums, tail=_SIGNIFICANT / 2)
        if ratio.value is None or abs(math.log(ratio.value)) < _SMALLEST_TREND:
            return False
        return not ratio.low <= 1 <= ratio.high

    def _contradiction(self) -> tuple[str, ...]:
        from scipy.special import bdtrc

        steps = min(self._pilot.steps, self._timeline.steps)
        seen = self._plain.failures(steps)
        if not seen:
            return ()
        chance = _jackknife(np.asarray, self._failures(0, steps))
        most = min(chance.high, 1.0) if chance.value else 0.0
        is_unlikely = bdtrc(seen - 1, self._plain.paths, most) < _SIGNIFICANT / 10
        return ("contradicted",) if is_unlikely else ()

    def _highest_rate(self) -> float:
        """A bound on the lasting rate of failure."""
        exposure = self._exposure.mean()
        levels = np.array([tally.window_levels for tally in self._tallies])
        _, rate = self._plain.rate_bounds()
        return min(rate, _furthest_level(levels) / exposure) if exposure else rate

    def _probability_by_rate(self, simulated: Figure) -> float:
        warmup, _, cycle, mission = self._timeline
        if not simulated.doubts:
            start, before = self._timeline.steps, simulated.high
        else:
            start, before = warmup, self._plain.probability(warmup).high
        return before + (max(mission - start, 0) + cycle - 1) * self._highest_rate()

    def _alive(self, first: int, end: int) -> Array:
        return np.array([tally.survival[first:end].sum() for tally in self._tallies])

    def _failures(self, first: int, end: int) -> Array:
        return np.array([tally.failures[first:end].sum() for tally in self._tallies])


def _jackknife(function: Callable[..., Array], *sums: Array, tail: float = TAIL) -> Figure:
    """A positive function of the means of some sums, each of which is given for every replica.

    The interval is Student's on its logarithm, from the values that leave out one replica each.
    """
    from scipy.special import stdtrit

    count = len(sums[0])
    others = 1 - np.eye(count)  # summing the others anew loses no digits to a dominant replica
    with np.errstate(all="ignore"):
        value = float(function(*(each.mean() for each in sums)))
        logs = np.log(function(*(others @ each / (count - 1) for each in sums)))
    if not 0 < value < math.inf:
        return Figure(None, 0.0, math.inf, ("no_failure",))
    if not np.isfinite(logs).all():
        return Figure(value, 0.0, math.inf, ("scatter",))
    error = math.sqrt((count - 1) * logs.var())
    factor = math.exp(min(stdtrit(count - 1, 1 - tail) * error, 100))
    doubts = ("scatter",) if error > _LARGEST_ERROR else ()
    return Figure(value, value / factor, value * factor, doubts)


def _furthest_level(levels: Array) -> float:
    """From (replica, scale, level): a bound on what lies beyond the levels, and so on failure."""
    most = math.inf
    for scale in np.moveaxis(levels, 0, -1):
        for sums in scale:
            if not sums.all() or np.log(sums).std(ddof=1) > _ROUGH_SPREAD:
                break
            most = min(most, _ROUGH_MARGIN * float(sums.mean()))
        for sums in scale:
            figure = _jackknife(np.asarray, sums)
            if figure.doubts:
                break
            most = min(most, figure.high)
    return most
