"""The findings of `check` under the keys of its JSON."""

from dataclasses import asdict
from typing import Any

from lossyloop.channel.link import LinkModel
from lossyloop.reports.checks.cases import cases_record
from lossyloop.reports.checks.notes import check_notes
from lossyloop.reports.wording import bound_caveat
from lossyloop.study.analysis.lower_bound import Feedback, non_gaussian_noise
from lossyloop.study.checking import Check, Drift


def check_record(found: Check) -> dict[str, Any]:
    scenario, bound = found.scenario, found.bound
    problem, sensing = scenario.problem, scenario.wiring.sensing
    record = {
        "states": problem.plant.states,
        "inputs": problem.plant.inputs,
        "modes": found.modes._asdict(),
        "spectral_radius": problem.modes.spectral_radius,
        "reachability_index": problem.modes.reachability_index,
        "zeta_max": found.zeta_max,
        **(found.drift._asdict() if found.drift else dict.fromkeys(Drift._fields)),
        **_link_record(scenario.link),
        "least_delivery": found.least_delivery,
        "lead": scenario.wiring.lead,
        "sensor": None,
        "replayed_steps": scenario.steps if Feedback.of(scenario).is_replayed else None,
        "horizon": problem.horizon,
        "interval": found.interval,
        "variables": found.variables,
        "stabilised": found.stabilised,
        "gain": None if found.gain is None else found.gain.tolist(),
        "kalman_gain": None if found.kalman_gain is None else found.kalman_gain.tolist(),
        "timing": scenario.actuator.timing,
        **scenario.verdict.record(),
        "cost_limit": bound.total,
        "cost_limit_parts": bound.parts,
        "cost_limit_without": bound.without | {"all": bound.floor},
        "cost_limit_at_twice_the_rate": found.bound_at_faster_rate,
        "cost_limit_caveat": bound_caveat(non_gaussian_noise(scenario)),
    }
    if sensing:
        record["sensor"] = {
            "outputs": len(sensing.sensor.C),
            "exact": sensing.sensor.is_exact,
            "filtered": not scenario.wiring.direct,
            **_link_record(sensing.link),
        }
    if found.tp1_bound is not None:
        record["tp1_cost_limit"] = found.tp1_bound
    if found.exact:
        record |= asdict(found.exact) | {"other_rounding": None}
    if found.exact_other_rounding and scenario.other_rounding:
        timing = scenario.other_rounding.rounding
        record["other_rounding"] = {"timing": timing, **asdict(found.exact_other_rounding)}
    return record | cases_record(found) | {"notes": check_notes(found)}


def _link_record(link: LinkModel) -> dict[str, Any]:
    median = link.lag_quantile(0.5)
    return {
        "mean_delivery": link.effective_losses.mean_delivery,
        "lag_steps": {"shortest": link.shortest_lag, "median": median, "longest": link.longest_lag},
    }
