"""The risk of the worst of several cases."""

from collections.abc import Iterable, Mapping

from msgspec.structs import asdict, replace

from lossyloop.scenario.resolved import Scenario
from lossyloop.study.risks.figures import Figure
from lossyloop.study.risks.results import CaseRisk, Risk, figures_of

_CERTAIN = 0.99  # a chance beyond which only the time to failure tells cases apart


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
