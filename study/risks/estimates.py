"""From the replicas' tallies to figures with intervals, or to bounds where they are in doubt.

Splitting that has not converged misses failures, so its figure would be too good. The bounds that
stand in for it do not rest on that figure being near the truth:

- Safety is bounded by the rate of coming part of the way to failure, at the furthest level on
  which the replicas agree, and by what plain sampling saw.
- Danger is bounded by Markov's inequality: an unbiased estimate of a chance is seldom 40 times it.

Neither reaches further than the model's `Outlook` lets the window's rate of failure last.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from lossyloop.plant.model import Array
from lossyloop.study.risks.figures import TAIL, Figure
from lossyloop.study.risks.pilot import Pilot
from lossyloop.study.risks.replica import SHARES, Tally, Timeline
from lossyloop.study.risks.sampling import PlainSample
from lossyloop.study.risks.settling.ceiling import Ceiling
from lossyloop.study.risks.settling.outlook import Outlook, steps_until_all_fail

LARGEST_ERROR = 0.15  # the relative standard error beyond which replicas are said to disagree
# A level's sum is known roughly if the standard deviation of its logarithm over the replicas is
# within the first of these. A log-normal mean is then at most 14 medians, so the second times the
# replicas' mean is taken for a bound.
_ROUGH_LOG_STD, _ROUGH_MARGIN = 2.3, 40
_SIGNIFICANT = 1e-3
_SMALLEST_TREND = 0.1  # between the window's halves, as a share of the rate
_NEGLIGIBLE = 0.01  # of the mean time: what may come from beyond the window without being sure


class Evidence:
    def __init__(
        self,
        tallies: Sequence[Tally],
        timeline: Timeline,
        pilot: Pilot,
        plain: PlainSample,
        outlook: Outlook,
    ) -> None:
        self._tallies, self._timeline, self._pilot = tallies, timeline, pilot
        self._plain, self._outlook = plain, outlook
        warmup, end = timeline.warmup, timeline.steps
        self._time_alive = self._alive(0, end)
        self._exposure = self._alive(warmup, end)
        self._at_end = self._alive(end, end + 1)
        self._window_failures = self._failures(warmup, end)
        self._rate = _jackknife(np.divide, self._window_failures, self._exposure)

    def obstacle(self, steps: float | None = None) -> str | None:
        """Why the window's rate need not last up to that step, or until the loop has failed."""
        rate = self._rate.value or 0.0
        simulated = self._timeline.steps
        wanted = min(steps or math.inf, simulated + steps_until_all_fail(rate))
        return self._outlook.obstacle(rate, max(wanted, simulated))

    def mean_steps(self) -> Figure:
        """What survives the window goes on failing at the window's rate.

        With the survival S(t) and T simulated steps: mean = sum over t < T of S(t) + S(T) / rate.
        """

        def mean(time_alive: Array, at_end: Array, exposure: Array, failures: Array) -> Array:
            return time_alive + np.where(at_end > 0, at_end * exposure / failures, 0.0)

        sums = self._time_alive, self._at_end, self._exposure, self._window_failures
        figure = _jackknife(mean, *sums)
        simulated = _jackknife(np.asarray, self._time_alive)
        is_over = (
            figure.value is not None and figure.value <= (1 + _NEGLIGIBLE) * self._time_alive.mean()
        )
        diagnostics = (
            self._contradiction()
            or (() if is_over else self._rate_diagnostics())
            or figure.diagnostics
        )
        if not diagnostics:
            return figure
        _, low, high, _ = self._plain.mean_steps()
        if "contradicted" not in diagnostics:
            low = max(low, 0.0 if simulated.diagnostics else simulated.low)
        if "contradicted" not in diagnostics and self._is_steady():
            survivors = _jackknife(np.asarray, self._at_end)
            if not survivors.diagnostics:
                wait = self._ceiling(self._timeline.steps).shortest_wait()
                low = max(low, simulated.low + survivors.low * wait)
            if figure.value is not None and self._least_lasting_rate():
                high = min(high, figure.value / TAIL)
        return Figure(None, min(low, high), high, diagnostics)

    def mission_probability(self) -> Figure:
        timeline = self._timeline
        simulated = _jackknife(np.asarray, self._failures(0, timeline.mission))
        is_sure = simulated.value is not None and simulated.value >= 1 - _NEGLIGIBLE**3
        rate_diagnostics = self._rate_diagnostics(timeline.mission)
        if timeline.mission > timeline.warmup and not rate_diagnostics:
            figure = self._extended_probability()
        elif timeline.mission <= timeline.steps or is_sure:
            figure = simulated
        else:
            figure = simulated._replace(diagnostics=rate_diagnostics)
        diagnostics = self._contradiction() or figure.diagnostics
        if not diagnostics:
            assert figure.value is not None
            return Figure(min(figure.value, 1.0), min(figure.low, 1.0), min(figure.high, 1.0))
        low = TAIL * (simulated.value or 0.0) if simulated.diagnostics else simulated.low
        plain = self._plain.probability(timeline.mission)
        high = plain.high
        if "contradicted" not in diagnostics:
            is_steady = self._is_steady()
            if timeline.mission <= timeline.steps or (
                is_steady and "unsettled" not in rate_diagnostics
            ):
                levels = np.array([tally.mission_levels for tally in self._tallies])
                high = min(high, _furthest_level(levels))
            if is_steady:
                high = min(high, self._probability_by_rate(simulated))
                later = max(timeline.mission - timeline.steps - timeline.cycle, 0)
                low += (1 - low) * -math.expm1(-self._least_lasting_rate() * later)
        low = max(low, plain.low)
        return Figure(None, low, min(max(high, low), 1.0), diagnostics)

    def early_probability(self) -> float:
        """Of failing in the warm-up."""
        return float(self._failures(0, self._timeline.warmup).mean())

    def _extended_probability(self) -> Figure:
        """After the warm-up, each cycle takes the same share of what is left.

        With that share q, n whole cycles, and the share r that fails in the last part of one:
        P = P(warm-up) + S(warm-up) (1 - (1 - q)^n (1 - r)).
        """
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

    def _rate_diagnostics(self, steps: float | None = None) -> tuple[str, ...]:
        """Why the window's rate cannot be taken to last up to that step, or until failure."""
        if not self._has_settled() or self.obstacle(steps):
            return ("unsettled",)
        return ("trend",) if self._has_trend() else self._rate.diagnostics

    def _has_settled(self) -> bool:
        """As far as sampling shows."""
        timeline, pilot = self._timeline, self._pilot
        is_whole = timeline.window % timeline.cycle == 0
        return pilot.has_settled and pilot.settling <= timeline.warmup and is_whole

    def _is_steady(self) -> bool:
        return self._has_settled() and not self._has_trend()

    def _least_lasting_rate(self) -> float:
        """By Markov's inequality, or 0 if the rate may yet fall."""
        rate = self._rate.value or 0.0
        lasts = self._outlook.lasts_until_failure(TAIL * rate) and not self._outlook.depletes(rate)
        return TAIL * rate if lasts else 0.0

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

    def _ceiling(self, start: int) -> Ceiling:
        exposure = self._exposure.mean()
        levels = np.array([tally.window_levels for tally in self._tallies])
        rate = min(_furthest_level(levels) / exposure, 1.0) if exposure else 1.0
        if not self._rate.diagnostics:
            rate = min(rate, self._rate.high)
        is_additive = exposure and self._outlook.drift is not None
        drifted_rates = self._drifted_rates if is_additive else None
        return Ceiling(self._outlook, start, self._timeline.cycle, rate, drifted_rates)

    def _drifted_rates(self, later: Array) -> Array:
        """Bounds on the chance of lying beyond a limit, so many steps after the window.

        The state is then the window's, plus a Gaussian drift.
        """
        from scipy.special import ndtr

        drift, window = self._outlook.drift, self._timeline.window
        assert drift is not None
        sums = np.array([tally.window_levels[0] for tally in self._tallies])
        beyond = np.minimum(_level_bounds(sums.T) / self._exposure.mean(), 1.0)
        between = -np.diff(beyond, prepend=1.0)
        shifts, deviations = drift.within(later + window)
        shifts = shifts + drift.within(np.array([window])).shifts
        with np.errstate(all="ignore"):
            shortfalls = (1 - SHARES - shifts[:, None]) / deviations[:, None]
        crossings = np.fmin(self._outlook.sides * ndtr(-shortfalls), 1.0)
        return np.asarray(crossings @ between + beyond[-1])

    def _probability_by_rate(self, simulated: Figure) -> float:
        warmup, _, _, mission = self._timeline
        if not simulated.diagnostics:
            start, before = self._timeline.steps, simulated.high
        else:
            start, before = warmup, self._plain.probability(warmup).high
        return before + self._ceiling(start).chance(max(mission - start, 0))

    def _alive(self, first: int, end: int) -> Array:
        return np.array([tally.survival[first:end].sum() for tally in self._tallies])

    def _failures(self, first: int, end: int) -> Array:
        return np.array([tally.failures[first:end].sum() for tally in self._tallies])


def _jackknife(function: Callable[..., Array], *sums: Array, tail: float = TAIL) -> Figure:
    """A positive function of the means of some sums, each of which is given for every replica.

    The interval is Student's on its logarithm, from the values that leave out one replica each.
    With those n values f_i, the jackknife's variance is (n - 1) var(log f_i). Each sum is (n,).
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
    diagnostics = ("scatter",) if error > LARGEST_ERROR else ()
    return Figure(value, value / factor, value * factor, diagnostics)


def _furthest_level(levels: Array) -> float:
    """From (replica, scale, level): a bound on what lies beyond the levels, and so on failure."""
    return float(min(_level_bounds(scale)[-1] for scale in np.moveaxis(levels, 0, -1)))


def _level_bounds(scale: Array) -> Array:
    """From (level, replica): a bound on what lies beyond each level."""
    bounds = np.full(len(scale), math.inf)
    for level, sums in enumerate(scale):
        if not sums.all() or np.log(sums).std(ddof=1) > _ROUGH_LOG_STD:
            break
        bounds[level] = _ROUGH_MARGIN * sums.mean()
    for level, sums in enumerate(scale):
        figure = _jackknife(np.asarray, sums)
        if figure.diagnostics:
            break
        bounds[level] = min(bounds[level], figure.high)
    return np.minimum.accumulate(bounds)
