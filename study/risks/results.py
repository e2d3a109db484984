"""The result of `risk`, and the worst of several. The fields are the keys of its JSON."""

import math
from collections.abc import Iterable, Mapping
from typing import Self

from msgspec import UNSET, Struct, UnsetType, field
from msgspec.structs import asdict, replace

from lossyloop.scenario.resolved import Scenario
from lossyloop.study.folder import finite
from lossyloop.study.risks.figures import Figure, reconciled

_CERTAIN = 0.99  # a chance beyond which only the time to failure tells cases apart


class Figures(Struct, frozen=True, kw_only=True):
    """A value that has not converged is None, and so is an upper bound that is infinite."""

    converged: bool
    diagnostics: tuple[str, ...] = field(name="doubts")
    mean_steps_to_failure: float | None
    mean_steps_to_failure_low: float
    mean_steps_to_failure_high: float | None
    mean_seconds_to_failure: float | None
    mean_seconds_to_failure_low: float | None
    mean_seconds_to_failure_high: float | None
    failure_probability: float | None
    failure_probability_low: float
    failure_probability_high: float
    probability_diagnostics: tuple[str, ...] = field(name="failure_probability_doubts")

    @property
    def mean_steps(self) -> Figure:
        high = self.mean_steps_to_failure_high or math.inf
        return Figure(self.mean_steps_to_failure, self.mean_steps_to_failure_low, high)

    @property
    def mean_seconds(self) -> Figure | None:
        low, high = self.mean_seconds_to_failure_low, self.mean_seconds_to_failure_high
        return None if low is None else Figure(self.mean_seconds_to_failure, low, high or math.inf)


class Rounding(Figures, frozen=True):
    timing: str


class CaseRisk(Figures, frozen=True):
    name: str
    screened: bool  # it was shown to be no worse than another, and so got no more effort

    @classmethod
    def of(cls, figures: Figures, name: str, screened: bool) -> Self:
        return cls(
            name, screened, **{key: getattr(figures, key) for key in Figures.__struct_fields__}
        )


class TypicalFailure(Struct, frozen=True):
    state: str | None  # None if the state diverged and crossed no limit
    unit: str | None
    limit: float | None
    steps_traced: int
    command_outage_steps: int
    sensor_outage_steps: int | None
    saturated_steps: int
    outage_steps: dict[str, int] | UnsetType = UNSET  # on each of several links


class Risk(Figures, frozen=True, kw_only=True):
    """Earlier releases did not store all of the fields that have a default."""

    format: int
    scenario: str
    mission_steps: int
    mission_seconds: float | None
    roundings: tuple[Rounding, Rounding] | None = None
    stability: str | None = None
    guaranteed: bool | None = None
    reasons: list[str] | None = None
    replayed: bool
    timing: str | None = None
    importance: str = field(name="nearness")
    unsettled_by: str | None = None
    warmup_failure_probability: float
    diverged_share: float | None
    typical_failure: TypicalFailure | None
    replicas: int
    paths: int
    steps: int
    warmup: int
    versions: dict[str, str] = {}
    # Only with [uncertainty]. The effort and the typical failure are those of the worst case.
    worst_case: str | UnsetType = UNSET
    cases: list[CaseRisk] | UnsetType = UNSET


def figures_of(mean: Figure, chance: Figure, mission: int, dt: float | None) -> Figures:
    """From the mean steps to failure, and the chance of failure within the mission's steps."""

    def seconds(steps: float | None) -> float | None:
        return None if steps is None or dt is None else finite(steps * dt)

    mean, chance = reconciled(mean, chance, mission)
    return Figures(
        converged=not mean.diagnostics,
        diagnostics=mean.diagnostics,
        mean_steps_to_failure=mean.value,
        mean_steps_to_failure_low=mean.low,
        mean_steps_to_failure_high=finite(mean.high),
        mean_seconds_to_failure=seconds(mean.value),
        mean_seconds_to_failure_low=seconds(mean.low),
        mean_seconds_to_failure_high=seconds(mean.high),
        failure_probability=chance.value,
        failure_probability_low=chance.low,
        failure_probability_high=chance.high,
        probability_diagnostics=chance.diagnostics,
    )


def _chance(risk: Risk) -> float:
    """The estimate, or else its bound on the safe side."""
    value = risk.failure_probability
    return risk.failure_probability_high if value is None else value


def _mean(risk: Risk) -> float:
    value = risk.mean_steps_to_failure
    return risk.mean_steps_to_failure_low if value is None else value


def danger(risk: Risk) -> tuple[float, float]:
    return min(_chance(risk), _CERTAIN), -_mean(risk)


def is_covered(screened: Risk, assessed: Iterable[Risk]) -> bool:
    """Whether even the bounds of a screened case are no worse than some other's figures."""
    return any(
        screened.failure_probability_high <= _chance(other)
        and screened.mean_steps_to_failure_low >= _mean(other)
        for other in assessed
    )


def worst_risk(
    scenario: Scenario, screened: Mapping[str, Risk], assessed: Mapping[str, Risk]
) -> Risk:
    """Both are by the case's name. The figures' intervals hold for the worst of all the cases."""
    risks = {**screened, **assessed}
    name = max(assessed or screened, key=lambda name: danger(risks[name]))
    worst, every = risks[name], risks.values()
    soonest, likeliest = min(worst, *every, key=_mean), max(worst, *every, key=_chance)
    mean = Figure(
        soonest.mean_steps_to_failure,
        min(each.mean_steps.low for each in every),
        min(each.mean_steps.high for each in every),
        soonest.diagnostics,
    )
    chance = Figure(
        likeliest.failure_probability,
        max(each.failure_probability_low for each in every),
        max(each.failure_probability_high for each in every),
        likeliest.probability_diagnostics,
    )
    return replace(
        worst,
        **asdict(figures_of(mean, chance, worst.mission_steps, scenario.plant.dt)),
        **scenario.verdict.record(),
        worst_case=name,
        cases=[CaseRisk.of(risk, each, each not in assessed) for each, risk in risks.items()],
    )
