"""From the trials of a finished race to the result of the comparison."""

import math
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from lossyloop.launch.activity import doing
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.stated import stated_controller_keys
from lossyloop.study.comparing.cases import ROUNDED_UP, RUINOUS
from lossyloop.study.comparing.choice import NEGLIGIBLE, Rules, choose, ties
from lossyloop.study.comparing.pasting import tables_to_paste
from lossyloop.study.comparing.results import (
    COMPARE_FOLDER,
    CandidateResult,
    Comparison,
    Refusal,
    RoundedUp,
)
from lossyloop.study.comparing.trials import Trial
from lossyloop.study.folder import finite
from lossyloop.study.risks.assessing import quick_risk
from lossyloop.study.risks.results import Risk
from lossyloop.study.sweeps.workers import Workers

_LARGEST_FOR_RISK = 1000  # by `_size`. The cart-pole has a few hundred.
_MEANS = ("average_cost", "packets_sent", "bytes_sent", "tracking_rms", "limit_violation_percent")


def summarise(
    trials: Sequence[Trial], refusals: Sequence[Refusal], rules: Rules, workers: Workers
) -> Comparison:
    own = trials[0]
    scenario, span = own.candidate.scenario, own.span
    eligible = rules.eligible(trials)
    chosen = choose(eligible) if eligible else None
    at_risk = (chosen, own) if chosen and _size(chosen.scenario) <= _LARGEST_FOR_RISK else ()
    candidates = [
        _result(trial, rules, chosen, eligible, _risk(trial, workers) if trial in at_risk else None)
        for trial in sorted(trials, key=lambda trial: _rank(trial, chosen, eligible))
    ]
    return Comparison(
        format=COMPARE_FOLDER.format,
        scenario=scenario.name,
        recommended=chosen.candidate.settings if chosen else None,
        controller_table=tables_to_paste(chosen.candidate) if chosen else None,
        candidates=candidates,
        refused=list(refusals),
        lower_bound=finite(own.cell.lower_bound),
        bound_is_of_model=scenario.truth is not None,
        max_packet_share=rules.most_share,
        crossing_chance=rules.crossing_chance if scenario.plant.limits else None,
        default_weights=_default_weights(scenario),
        cases=list(own.cases),
        by_worst_case=scenario.uncertainty is not None,
        integral_action=any("reference.offset_free" in each.settings for each in candidates),
        long_run=not span.is_task,
        steps=span.steps,
        warmup=span.warmup,
        dt=scenario.plant.dt,
        versions={"lossyloop": version("lossyloop")},
    )


def _default_weights(scenario: Scenario) -> list[str]:
    stated = stated_controller_keys(scenario) | set(scenario.table.get("cost", ()))
    return sorted({"Q", "R"} - stated)


def _rank(trial: Trial, chosen: Trial | None, eligible: Sequence[Trial]) -> tuple[bool, int, float]:
    if trial.dearer_than:
        return True, 2, trial.cost
    if trial.diverged or chosen is None:
        return True, 3, trial.diverged / trial.paths
    worst = trial.worst if trial.by_worst_case else None
    cost = (1 + trial.excess_over(chosen).value) * (worst.ratio if worst else 1)
    return trial is not chosen, trial not in eligible, cost


def _result(
    trial: Trial, rules: Rules, chosen: Trial | None, eligible: Sequence[Trial], risk: Risk | None
) -> CandidateResult:
    candidate, cell, diagnostics = trial.candidate, trial.cell, list(trial.cell.diagnostics)
    scenario = candidate.scenario
    excess, low, high, is_tie = None, None, None, False
    if chosen is not None and not (trial.diverged or trial.dearer_than):
        found = trial.excess_over(chosen)
        excess, low, high = map(finite, (found.value, *found.interval()))
        is_known = trial.has_met_cases or not scenario.uncertainty
        is_tie = trial is not chosen and trial in eligible and is_known and ties(trial, chosen)
        if "rare_differences" in found.diagnostics and abs(found.value) > NEGLIGIBLE:
            diagnostics.append("rare_differences")
    means: dict[str, Any] = {
        name: finite(mean.value) for name, mean in cell.metrics.items() if name in _MEANS
    }
    return CandidateResult(
        name=candidate.name,
        kind=scenario.controller.kind,
        own=candidate.is_own,
        retuned=candidate.is_retuned,
        settings=candidate.settings,
        mu=scenario.kind.restrict(scenario.problem).mu,
        paths=trial.paths,
        diverged=trial.diverged,
        **means,
        average_cost_stderr=finite(cell.cost.stderr),
        **_worst_case(trial),
        solver_fallbacks=cell.solver_fallbacks,
        lower_bound=finite(cell.lower_bound),
        diagnostics=diagnostics,
        **(scenario if trial.by_worst_case else trial.scenario).verdict.record(),
        packet_share=trial.packet_share,
        bytes_per_step=trial.bytes_per_step,
        fits_datagram=trial.fits_datagram,
        rounded_up=_rounded_up(trial),
        objection=rules.objection(trial),
        recommended=trial is chosen,
        tie=is_tie,
        excess=excess,
        excess_low=low,
        excess_high=high,
        risk=risk,
    )


def _worst_case(trial: Trial) -> dict[str, Any]:
    """A case may have had fewer paths, so its cost is scaled to all of them."""
    worst = trial.worst
    if worst is None:
        return {}
    if worst.ratio == math.inf:
        return {"worst_case": worst.name}
    costs = worst.trial.each_path("average_cost")
    return {
        "worst_case": worst.name,
        "worst_cost": finite(worst.ratio * trial.cost),
        "worst_cost_stderr": finite(costs.std(ddof=1) / math.sqrt(len(costs))),
    }


def _rounded_up(trial: Trial) -> RoundedUp | None:
    late = trial.cases.get(ROUNDED_UP) if trial.has_met_cases else None
    ratio = trial.ratio_in(late) if late and late.paths else None
    if late is None or ratio is None:
        return None
    return RoundedUp(late.paths, late.diverged, finite(ratio), ratio > RUINOUS)


def _risk(trial: Trial, workers: Workers) -> Risk | None:
    """The time to failure, where there is no guarantee and there are limits to cross."""
    scenario = trial.candidate.scenario
    if trial.cell.guaranteed or scenario.plant.limits is None:
        return None
    late = _rounded_up(trial)
    if trial.scenario.verdict.may_be_unstable or (late and late.much_worse):
        return None  # a time that rests on the rounding would be false comfort
    if _is_slow_to_split(scenario):
        return None  # it would take longer than all the rest
    try:
        with doing(f"estimating the time to failure of {trial.candidate.name}"):
            return quick_risk(scenario, workers)
    except ScenarioError:  # such as a start outside the limits, which `risk` itself explains
        return None


def _is_slow_to_split(scenario: Scenario) -> bool:
    if scenario.user_files or scenario.uncertainty or _size(scenario) > _LARGEST_FOR_RISK:
        return True
    # Each path near a limit takes a solve, and each copy carries the commands in flight.
    return scenario.problem.constraints is not None and scenario.is_exact


def _size(scenario: Scenario) -> int:
    """In rough proportion to the work of a step of `risk`, which tries both roundings."""
    plant = scenario.plant
    planned = 1 if scenario.kind.rule else scenario.problem.horizon
    roundings = 2 if scenario.other_rounding else 1
    return roundings * plant.states * (plant.states + plant.inputs * planned)
