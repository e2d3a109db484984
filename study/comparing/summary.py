"""The results of a comparison, as they are stored and as `--json` prints them."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from lossyloop.launch.activity import doing
from lossyloop.launch.record.folders import as_stored
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.stated import controller_text, stated_controller_keys
from lossyloop.study.comparing.candidates import Refusal
from lossyloop.study.comparing.choice import NEGLIGIBLE, Rules, choose, ties
from lossyloop.study.comparing.store import COMPARE_FORMAT
from lossyloop.study.comparing.trials import Trial
from lossyloop.study.risks.assessing import quick_risk
from lossyloop.study.sweeps.workers import Workers

_LARGEST_FOR_RISK = 1000  # by `_size`. The cart-pole has a few hundred.
_FROM_CELL = (
    *("paths", "diverged", "average_cost", "average_cost_stderr", "packets_sent", "bytes_sent"),
    *("tracking_rms", "limit_violation_percent", "solver_fallbacks"),
    *("cost_limit", "doubts"),
)


def summarise(
    trials: Sequence[Trial], refusals: Sequence[Refusal], rules: Rules, workers: Workers
) -> dict[str, Any]:
    own = trials[0]
    scenario, span = own.candidate.scenario, own.span
    eligible = rules.eligible(trials)
    chosen = choose(eligible) if eligible else None
    at_risk = (chosen, own) if chosen and _size(chosen.scenario) <= _LARGEST_FOR_RISK else ()
    records = []
    for trial in sorted(trials, key=lambda trial: _rank(trial, chosen, eligible)):
        record = _record(trial, rules) | _beside(trial, chosen, eligible)
        record["risk"] = _risk(trial, workers) if trial in at_risk else None
        records.append(record)
    summary: dict[str, Any] = as_stored(
        {
            "format": COMPARE_FORMAT,
            "scenario": scenario.name,
            "recommended": chosen.candidate.settings if chosen else None,
            "controller_table": controller_text(chosen.candidate.scenario) if chosen else None,
            "candidates": records,
            "refused": [refusal._asdict() for refusal in refusals],
            "cost_limit": own.cell["cost_limit"],
            "cost_limit_caveat": own.cell.get("cost_limit_caveat"),
            "limit_is_of_model": scenario.truth is not None,
            "max_packet_share": rules.most_share,
            "crossing_chance": rules.crossing_chance if scenario.plant.limits else None,
            "default_weights": sorted({"Q", "R"} - stated_controller_keys(scenario)),
            "long_run": not span.is_task,
            "steps": span.steps,
            "warmup": span.warmup,
            "dt": scenario.plant.dt,
            "versions": {"lossyloop": version("lossyloop")},
        }
    )
    return summary


def _rank(trial: Trial, chosen: Trial | None, eligible: Sequence[Trial]) -> tuple[bool, int, float]:
    if trial.dearer_than:
        return True, 2, trial.cost
    if trial.cell["diverged"] or chosen is None:
        return True, 3, trial.cell["diverged"] / trial.paths
    return trial is not chosen, trial not in eligible, trial.excess_over(chosen).value


def _record(trial: Trial, rules: Rules) -> dict[str, Any]:
    candidate = trial.candidate
    problem = candidate.scenario.kind.restrict(candidate.scenario.problem)
    return {
        "name": candidate.name,
        "kind": candidate.scenario.controller.kind,
        "own": candidate.is_own,
        "settings": candidate.settings,
        "mu": problem.mu,
        **{key: trial.cell[key] for key in _FROM_CELL if key in trial.cell},
        **trial.scenario.verdict.record(),
        "packet_share": trial.packet_share,
        "bytes_per_step": trial.bytes_per_step,
        "fits_datagram": trial.fits_datagram,
        "rounded_up": _rounded_up(trial),
        "objection": rules.objection(trial),
    }


def _rounded_up(trial: Trial) -> dict[str, Any] | None:
    late = trial.rounded_up
    if late is None or not late.paths:
        return None
    return {
        "paths": late.paths,
        "diverged": int(late.each_path("diverged").sum()),
        "cost_ratio": trial.rounded_up_ratio,
        "much_worse": trial.suffers_rounded_up,
    }


def _beside(trial: Trial, chosen: Trial | None, eligible: Sequence[Trial]) -> dict[str, Any]:
    found: dict[str, Any] = {"recommended": trial is chosen, "tie": False}
    found |= dict.fromkeys(("excess", "excess_low", "excess_high"))
    if chosen is None or trial.cell["diverged"] or trial.dearer_than:
        return found
    excess = trial.excess_over(chosen)
    found["excess"] = excess.value
    found["excess_low"], found["excess_high"] = excess.interval()
    found["tie"] = trial is not chosen and trial in eligible and ties(trial, chosen)
    found["doubts"] = [*trial.cell["doubts"]]
    if "rare_differences" in excess.doubts and abs(excess.value) > NEGLIGIBLE:
        found["doubts"].append("rare_differences")
    return found


def _risk(trial: Trial, workers: Workers) -> dict[str, Any] | None:
    """The time to failure, where there is no guarantee and there are limits to cross."""
    scenario = trial.candidate.scenario
    if trial.cell["guaranteed"] or scenario.plant.limits is None:
        return None
    if trial.scenario.verdict.may_be_unstable or trial.suffers_rounded_up:
        return None  # a time that rests on the rounding would be false comfort
    if scenario.user_files or _size(scenario) > _LARGEST_FOR_RISK:
        return None  # it would take longer than all the rest
    try:
        with doing(f"estimating the time to failure of {trial.candidate.name}"):
            return quick_risk(scenario, workers)
    except ScenarioError:  # such as a start outside the limits, which `risk` itself explains
        return None


def _size(scenario: Scenario) -> int:
    """In rough proportion to the work of a step of `risk`, which tries both roundings."""
    plant = scenario.plant
    planned = 1 if scenario.kind.rule else scenario.problem.horizon
    roundings = 2 if scenario.other_rounding else 1
    return roundings * plant.states * (plant.states + plant.inputs * planned)
