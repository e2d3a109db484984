"""The findings of `check` under the keys of its JSON."""

from dataclasses import asdict
from typing import Any

from lossyloop.channel.link import LinkModel
from lossyloop.controller.estimation.sensing import Sensing
from lossyloop.reports.checks.cases import cases_record
from lossyloop.reports.checks.notes import check_notes
from lossyloop.reports.wording import bound_caveat
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.bounds.feedback import Feedback
from lossyloop.study.analysis.lower_bound import non_gaussian_noise
from lossyloop.study.analysis.margins import ExactFigures
from lossyloop.study.checking import Check, Drift


def check_record(found: Check) -> dict[str, Any]:
    scenario, bound = found.scenario, found.bound
    problem, (link, *other_links) = scenario.problem, scenario.command_links
    record = {
        "states": problem.plant.states,
        "inputs": problem.plant.inputs,
        "modes": found.modes._asdict(),
        "spectral_radius": problem.modes.spectral_radius,
        "reachability_index": problem.modes.reachability_index,
        "zeta_max": found.zeta_max,
        **(found.drift._asdict() if found.drift else dict.fromkeys(Drift._fields)),
        **(dict.fromkeys(_link_record(link)) if other_links else _link_record(link)),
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
        "timing": scenario.timing,
        **scenario.verdict.record(),
        "cost_limit": bound.total,
        "cost_limit_parts": bound.parts,
        "cost_limit_without": bound.without | {"all": bound.floor},
        "cost_limit_at_twice_the_rate": found.bound_at_faster_rate,
        "cost_limit_caveat": bound_caveat(non_gaussian_noise(scenario)),
    }
    if len(scenario.sensors) == 1:
        record["sensor"] = _sensor_record(scenario.wiring.sensors[0], scenario)
    if not scenario.is_single:
        record |= _several_links_record(found)
    if found.tp1_bound is not None:
        record["tp1_cost_limit"] = found.tp1_bound
    if found.exact:
        record |= _figures_record(found.exact) | {"other_rounding": None}
    if found.exact_other_rounding and scenario.other_rounding:
        timing = scenario.other_rounding.rounding
        record["other_rounding"] = {"timing": timing, **_figures_record(found.exact_other_rounding)}
    return record | cases_record(found) | {"notes": check_notes(found)}


def _several_links_record(found: Check) -> dict[str, Any]:
    """A lone [actuator] or [sensor] goes by that word."""
    scenario, medium = found.scenario, found.scenario.wiring.medium
    actuators = zip(scenario.actuators, scenario.command_links, strict=True)
    return {
        "actuators": {
            table.name or table.key: {"inputs": table.inputs, **_link_record(link)}
            for table, link in actuators
        },
        "sensors": {
            each.name or "sensor": _sensor_record(each, scenario) | {"period_steps": each.period}
            for each in scenario.wiring.sensors
        },
        "medium": medium and asdict(medium),
        "link_to_improve": found.bound.link_to_improve,
        "cost_limit_loose": found.bound.caveats,
    }


def _sensor_record(sensing: Sensing, scenario: Scenario) -> dict[str, Any]:
    return {
        "outputs": len(sensing.sensor.C),
        "exact": sensing.sensor.is_exact,
        "filtered": not scenario.wiring.direct,
        **_link_record(sensing.link),
    }


def _figures_record(figures: ExactFigures) -> dict[str, Any]:
    record = asdict(figures)
    if ranges := record.pop("critical_deliveries"):
        record["critical_deliveries"] = {
            key: {"lower": lowest, "upper": highest} for key, (lowest, highest) in ranges.items()
        }
    return record


def _link_record(link: LinkModel) -> dict[str, Any]:
    median = link.lag_quantile(0.5)
    return {
        "mean_delivery": link.effective_losses.mean_delivery,
        "lag_steps": {"shortest": link.shortest_lag, "median": median, "longest": link.longest_lag},
    }
