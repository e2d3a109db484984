"""What can be said of a scenario without running it."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from lossyloop.controller.modes import UNIT_TOLERANCE
from lossyloop.controller.policy import Layout
from lossyloop.launch.load import Source, load_scenario
from lossyloop.study.limits import limits


def check(scenario: Source = None) -> dict[str, Any]:
    """What `lossyloop check --json` prints, except that an infinite limit is math.inf here."""
    scenario = load_scenario(scenario)
    problem, kind = scenario.problem, scenario.kind
    modes = problem.modes
    lasting = len(modes.A_o)
    margin = 1e-3 if modes.defective else UNIT_TOLERANCE
    growing = int(np.count_nonzero(abs(modes.eigenvalues) > 1 + margin))
    reach = max(problem.interval, modes.reachability_index or 0)
    with threadpool_limits(1):
        least_costs = limits(scenario)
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
        "zeta": problem.zeta if kind.uses_drift and problem.has_drift else None,
        "mean_delivery": scenario.link.effective_losses.mean_delivery,
        "horizon": problem.horizon,
        "interval": 1 if kind.packetised else problem.interval,
        "variables": Layout(kind.restrict(problem)).size,
        "guaranteed": not scenario.reasons,
        "reasons": list(scenario.reasons),
        **least_costs,
        "notes": list(scenario.notes),
    }
