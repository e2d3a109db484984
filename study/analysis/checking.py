"""What can be said of a scenario without running it."""

from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from lossyloop.controller.qp.policy import Layout
from lossyloop.controller.solving.conditioning import needs_stabilising
from lossyloop.controller.stability.drift_defaults import OptimalMotion, noise_variance
from lossyloop.controller.stability.modes import Modes
from lossyloop.controller.stability.splitting import UNIT_TOLERANCE
from lossyloop.launch.activity import doing
from lossyloop.launch.nodes.packing import datagram_notes
from lossyloop.scenario.load import Source, load_scenario
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.limit_parts import explain_limit
from lossyloop.study.analysis.limits import limit_caveat, limits
from lossyloop.study.analysis.link_findings import describe_links, ignored_delay, long_stalls
from lossyloop.study.analysis.margins import exact_figures
from lossyloop.study.estimates.doubts import DOUBTS
from lossyloop.study.estimates.rounding import fails_when_rounded_up

_SMALL_QP, _TRIAL_STEPS = 100, 300  # variables, and steps
_FAR_BEYOND = 100  # times the ordinary motion


def check(scenario: Source = None) -> dict[str, Any]:
    """Say what the plant is, whether stability is guaranteed, and the least possible cost.

    Args:
        scenario: A Scenario, a TOML file's path, a mapping of tables, or None for the paper's.

    Returns:
        What `lossyloop check --json` prints, except that an infinite limit is math.inf here.
    """
    scenario = load_scenario(scenario)
    scenario.require_accuracy()
    problem = scenario.problem
    kind = scenario.kind
    modes = problem.modes
    lasting = len(modes.A_o)
    margin = 1e-3 if modes.defective else UNIT_TOLERANCE
    growing = int(np.count_nonzero(abs(modes.eigenvalues) > 1 + margin))
    reach = max(problem.interval, modes.reachability_index or 0)
    with threadpool_limits(1):
        least_costs = limits(scenario) | explain_limit(scenario)
        with doing("working out the exact figures"):
            figures = exact_figures(scenario)
        notes = [*scenario.notes, *_weak_guarantee(scenario)]
        notes += ignored_delay(scenario) + long_stalls(scenario) + datagram_notes(scenario)
        notes += _rounding_notes(scenario)
        stabilised = needs_stabilising(kind.restrict(problem))
    return {
        "states": problem.plant.states,
        "inputs": problem.plant.inputs,
        "modes": {
            "decaying": problem.plant.states - lasting,
            "marginal": lasting - growing,
            "growing": growing,
        },
        "spectral_radius": modes.spectral_radius,
        "reachability_index": modes.reachability_index,
        "zeta_max": modes.zeta_max(reach) if modes.admits_drift else None,
        **_drift_in_use(scenario),
        "mean_delivery": scenario.link.effective_losses.mean_delivery,
        "least_delivery": _least_delivery(modes) if growing else None,
        **describe_links(scenario),
        "horizon": problem.horizon,
        "interval": 1 if kind.packetised else problem.interval,
        "variables": 0 if kind.rule else Layout(kind.restrict(problem)).size,
        "stabilised": stabilised,
        **scenario.verdict.record(),
        **least_costs,
        "cost_limit_caveat": limit_caveat(scenario),
        **figures,
        "notes": notes,
    }


def _rounding_notes(scenario: Scenario) -> list[str]:
    """Without exact figures, only a simulation can try both roundings."""
    if scenario.rounded_up is None or scenario.verdict.mean_square_stable is not None:
        return []
    if scenario.verdict.may_be_unstable:
        return []
    if scenario.user_files or Layout(scenario.kind.restrict(scenario.problem)).size > _SMALL_QP:
        return ["The loop was not tried with its delays rounded up. A sweep does that."]
    run = scenario.run.model_copy(update={"steps": min(scenario.steps, _TRIAL_STEPS)})
    return [DOUBTS["rounding"].text] if fails_when_rounded_up(replace(scenario, run=run)) else []


def _least_delivery(modes: Modes) -> float | None:
    """With more independent losses than this, outages outgrow their rarity in mean square."""
    if modes.reachability_index is None:
        return None
    return 1 - 1 / modes.spectral_radius**2


def _drift_in_use(scenario: Scenario) -> dict[str, float | None]:
    problem = scenario.problem
    kind = scenario.kind
    found: dict[str, float | None] = {
        "zeta": problem.zeta,
        "drift_margin": problem.losses.mean_delivery * problem.zeta,
        "drift_interval": problem.interval,
        "radius": problem.radius,
        "epsilon": problem.epsilon,
        "guard_radius": problem.guard_radius if kind.packetised else None,
    }
    return found if kind.uses_drift and problem.has_drift else dict.fromkeys(found)


def _weak_guarantee(scenario: Scenario) -> list[str]:
    """A note if the proof only takes hold far beyond where the loop is expected to go."""
    problem = scenario.problem
    if scenario.reasons or not problem.has_drift:
        return []
    plant = scenario.setting.centred.plant
    modes = problem.modes
    covariance = problem.noise.covariance
    push = problem.losses.mean_delivery * problem.zeta
    sizes = {
        "radius": problem.radius + problem.epsilon,
        "guard_radius": problem.guard_radius if scenario.kind.packetised else 0.0,
        "the size at which the drift outweighs the noise": (
            noise_variance(modes, covariance) * problem.interval / (2 * push)
        ),
    }
    name = max(sizes, key=lambda name: sizes[name])
    spread = OptimalMotion(plant, modes, problem.Q, problem.R, covariance).spread(scenario.steps)
    ordinary = max(float(np.linalg.norm(modes.projection @ plant.x0)), spread)
    if not ordinary or sizes[name] < _FAR_BEYOND * ordinary:
        return []
    return [
        f"The guarantee means little here: {name}, {sizes[name]:.3g}, is "
        f"{sizes[name] / ordinary:,.0f} times the ordinary motion from x0 and the noise, and the "
        "proof says nothing of smaller states. Judge this loop by a sweep."
    ]
