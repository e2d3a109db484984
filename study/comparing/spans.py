"""How long `compare` runs each path, and how many first steps it leaves out."""

from dataclasses import dataclass, replace

from lossyloop.scenario.resolved import Scenario
from lossyloop.study.estimates import settling

LONGEST = 20_000  # steps, unless the user asks for more

_LEAST_WARMUP, _LEAST_COUNTED = 100, 600
_SETTLED = 0.01  # of the cost


@dataclass(frozen=True)
class Span:
    """Its repr is part of a stored comparison's fingerprint."""

    steps: int
    warmup: int
    is_task: bool = False  # the scenario's own run from x0, and not a long-run average

    def applied_to(self, scenario: Scenario) -> Scenario:
        return replace(scenario, run=scenario.run.model_copy(update={"steps": self.steps}))

    def doubled(self) -> "Span":
        return Span(2 * self.steps, 2 * self.warmup)


def first_span(scenario: Scenario) -> Span:
    """Long enough for the ideal loop and the filter to settle, and to meet a whole record."""
    if _is_task(scenario):
        return Span(scenario.steps, 0, is_task=True)
    span = Span(_LEAST_WARMUP + _LEAST_COUNTED, _LEAST_WARMUP)
    while 2 * span.steps <= LONGEST and not _has_settled(span.applied_to(scenario), span.warmup):
        span = span.doubled()
    steps = max(span.steps, span.warmup + longest_record(scenario))
    return Span(min(steps, LONGEST), span.warmup)


def longest_record(scenario: Scenario) -> int:
    """The steps after which what the links replay comes round again."""
    return max(scenario.record_steps)


def _is_task(scenario: Scenario) -> bool:
    """Where the setpoint moves, or nothing disturbs the plant, the transients are the job."""
    reference = scenario.setting.reference
    has_schedule = reference is not None and len(reference.starts) > 1
    return has_schedule or not scenario.noise.covariance.any()


def _has_settled(scenario: Scenario, warmup: int) -> bool:
    exact_trends = (settling.ideal_trend, settling.outage_trend, settling.filter_trend)
    trends = [exact_trend(scenario, warmup) for exact_trend in exact_trends]
    return all(max(abs(trend.start), abs(trend.late)) <= _SETTLED for trend in trends)
