"""What can be said of a scenario without running it."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from lossyloop.controller.qp.policy import Layout
from lossyloop.controller.solving.conditioning import needs_stabilising
from lossyloop.controller.splitting import UNIT_TOLERANCE
from lossyloop.controller.stability.drift_defaults import OptimalMotion, noise_variance
from lossyloop.controller.stability.modes import Modes
from lossyloop.launch.activity import doing
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.bound_parts import bound_parts
from lossyloop.study.analysis.gain_margins import gain_margins
from lossyloop.study.analysis.gains import feedback_gain, kalman_gain
from lossyloop.study.analysis.lower_bound import tp1_lower_bound
from lossyloop.study.analysis.sample_rate import bound_at_faster_rate
from lossyloop.study.analysis.timing import ignored_delay
from lossyloop.study.analysis.worst_figures import worst_figures
from lossyloop.study.sweeps.rounding import fails_when_rounded_up

_SMALL_QP, _TRIAL_STEPS = 100, 300  # variables, and steps
_FAR_BEYOND = 100  # times the ordinary motion


class ModeCounts(NamedTuple):
    decaying: int
    marginal: int
    growing: int


class Drift(NamedTuple):
    """The drift constraint in use. The fields are keys of `check --json`."""

    zeta: float
    drift_margin: float  # the expected movement inward, in each interval
    drift_interval: int
    radius: float
    epsilon: float
    guard_radius: float | None


class WeakGuarantee(NamedTuple):
    """The proof only takes hold far beyond where the loop is expected to go."""

    cause: str  # "radius", "guard_radius" or "noise"
    size: float  # of the state, where it takes hold
    ratio: float  # of that size to the ordinary motion


class Check:
    """What takes working out. The rest of the answer is read from the scenario."""

    def __init__(self, scenario: Scenario) -> None:
        problem, kind = scenario.problem, scenario.kind
        modes = problem.modes
        reach = max(problem.interval, modes.reachability_index or 0)
        variables = Layout(kind.restrict(problem)).size
        self.scenario = scenario
        self.modes = _count_modes(modes, problem.plant.states)
        with doing("working out the exact figures"):
            # With the cases of [uncertainty], each figure is the worst of theirs.
            self.exact, self.exact_other_rounding, self.cases = worst_figures(scenario)
            self.gain_margins = gain_margins(scenario)
        roundings = {_try_rounding_up(case.scenario, variables) for case in scenario.cases}
        self.rounding_up = "fails" if "fails" in roundings else next(filter(None, roundings), None)
        self.zeta_max = modes.zeta_max(reach) if modes.admits_drift else None
        self.drift = _drift(scenario)
        # Of several actuators, the others may make up for any one.
        needs_link = self.modes.growing and len(scenario.actuators) == 1
        self.least_delivery = _least_delivery(modes) if needs_link else None
        self.interval = 1 if kind.packetised else problem.interval  # steps between solves
        self.variables = 0 if kind.rule else variables  # of the QP
        self.stabilised = needs_stabilising(kind.restrict(problem))
        self.gain = feedback_gain(scenario)
        self.kalman_gain = kalman_gain(scenario)
        self.bound = bound_parts(scenario)
        self.bound_at_faster_rate = bound_at_faster_rate(scenario)
        self.tp1_bound = tp1_lower_bound(scenario)
        self.weak_guarantee = _weak_guarantee(scenario)
        self.ignored_delay = ignored_delay(scenario)


def check(scenario: Scenario) -> Check:
    scenario.require_accuracy()
    with threadpool_limits(1):
        return Check(scenario)


def _count_modes(modes: Modes, states: int) -> ModeCounts:
    lasting = len(modes.A_o)
    margin = 1e-3 if modes.defective else UNIT_TOLERANCE
    growing = int(np.count_nonzero(abs(modes.eigenvalues) > 1 + margin))
    return ModeCounts(states - lasting, lasting - growing, growing)


def _try_rounding_up(scenario: Scenario, variables: int) -> Literal["fails", "untried"] | None:
    """Without exact figures, only a simulation can try both roundings."""
    verdict = scenario.verdict
    if scenario.rounded_up is None or verdict.mean_square_stable is not None:
        return None
    if verdict.may_be_unstable:
        return None
    if scenario.user_files or variables > _SMALL_QP:
        return "untried"
    run = scenario.run.model_copy(update={"steps": min(scenario.steps, _TRIAL_STEPS)})
    return "fails" if fails_when_rounded_up(replace(scenario, run=run)) else None


def _least_delivery(modes: Modes) -> float | None:
    """1 - 1 / rho(A)^2, at which E[rho(A)^(2 outage)] is infinite under independent losses."""
    if modes.reachability_index is None:
        return None
    return 1 - 1 / modes.spectral_radius**2


def _drift(scenario: Scenario) -> Drift | None:
    problem = scenario.problem
    if not (scenario.kind.uses_drift and problem.has_drift):
        return None
    margin = problem.drift_delivery * problem.zeta
    guard = problem.guard_radius if scenario.kind.packetised else None
    return Drift(problem.zeta, margin, problem.interval, problem.radius, problem.epsilon, guard)


def _weak_guarantee(scenario: Scenario) -> WeakGuarantee | None:
    problem = scenario.problem
    if scenario.reasons or not problem.has_drift:
        return None
    plant = scenario.setting.centred.plant
    modes = problem.modes
    covariance = problem.noise.covariance
    push = problem.drift_delivery * problem.zeta
    sizes = {
        "radius": problem.radius + problem.epsilon,
        "guard_radius": problem.guard_radius if scenario.kind.packetised else 0.0,
        "noise": noise_variance(modes, covariance) * problem.interval / (2 * push),
    }
    cause = max(sizes, key=lambda name: sizes[name])
    rms = OptimalMotion(plant, modes, problem.Q, problem.R, covariance).spread(scenario.steps)
    ordinary = max(float(np.linalg.norm(modes.projection @ plant.x0)), rms)
    if not ordinary or sizes[cause] < _FAR_BEYOND * ordinary:
        return None
    return WeakGuarantee(cause, sizes[cause], sizes[cause] / ordinary)
