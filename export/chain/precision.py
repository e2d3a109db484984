"""Whether `float` would spoil the controller.

A short closed loop shows what rounding does at once. What it does only over many steps is found
from the filter's steady covariance, and from the frequency response of a law.
"""

from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.linalg import block_diag

from lossyloop.controller.chain import Chain
from lossyloop.controller.kinds.control import Planning
from lossyloop.controller.kinds.linear import LawControl, LinearLaw
from lossyloop.controller.riccati import lqr_gain, lyapunov_sums, riccati
from lossyloop.controller.stages.estimators import Replay
from lossyloop.export.chain.rounding import rounded_chain, rounded_law
from lossyloop.export.chain.stages import stage_of
from lossyloop.export.parts import Job
from lossyloop.launch.batch_loop import BatchLoop
from lossyloop.launch.draws import random_draws
from lossyloop.plant.model import Array
from lossyloop.scenario.keys.matrix import MatrixValue
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.tables.setpoint import SetpointValue

_TOLERANCE = 0.01
_PATHS, _STEPS = 8, 120
_STANDARD_ERRORS = 3  # rounding may flip a trigger, and the paths then differ by chance
_FREQUENCIES = np.geomspace(1e-6, 3, 40)  # radians a step
_DOUBLINGS = 40  # of the steps that a steady covariance is summed over
_USE_DOUBLE = "Use the precision double"
_MOVE_ORIGIN = "count the signals from a point near their usual values"


def float_warnings(job: Job) -> tuple[str, ...]:
    if job.precision != "float":
        return ()
    scenario, chain = job.scenario, job.chain
    warning = _of_the_law(chain) or _of_the_short_run(scenario) or _of_the_long_run(scenario, chain)
    return (warning,) if warning else ()


def _of_the_law(chain: Chain) -> str | None:
    planning = stage_of(Planning, chain.stages)
    if not planning or not isinstance(planning.control, LawControl):
        return None
    exact = _frequency_response(planning.control.law)
    errors = abs(_frequency_response(rounded_law(planning.control.law)) - exact)
    sizes = abs(exact) + 1e-3 * abs(exact[-1])  # so that a washout's zero is no fault
    change = float((errors / np.where(sizes > 0, sizes, 1)).max())
    if change <= _TOLERANCE:
        return None
    return (
        f"In float, rounding changes the law's frequency response by up to {change:.0%}. "
        f"{_USE_DOUBLE}, or state the law in continuous time, or in modal form."
    )


def _frequency_response(law: LinearLaw) -> Array:
    """(frequency, input, output)"""
    identity = np.eye(len(law.A))
    shifted = np.expm1(1j * _FREQUENCIES)[:, None, None] * identity - (law.A - identity)
    return np.asarray(law.C @ np.linalg.solve(shifted, law.B) + law.D)


def _of_the_short_run(scenario: Scenario) -> str | None:
    scenario = _hardest_case(scenario)
    exact = _costs(scenario, scenario.design.chain())
    size = float(abs(scenario.target_at(0).state).max())
    least_cost = np.trace(scenario.weight("Q")) * (1e-12 * size) ** 2  # what double itself leaves
    if not least_cost < exact.mean() < np.inf:
        return None
    rises = _costs(scenario, rounded_chain(scenario.design.chain())) - exact
    if not np.isfinite(rises).all():
        return f"In float, rounding makes the loop diverge. {_USE_DOUBLE}."
    chance = _STANDARD_ERRORS * rises.std(ddof=1) / np.sqrt(_PATHS)
    if abs(rises.mean()) <= max(_TOLERANCE * exact.mean(), chance):
        return None
    return (
        f"In float, rounding changes the cost by {rises.mean() / exact.mean():+.0%}. "
        f"{_USE_DOUBLE}, or {_MOVE_ORIGIN}."
    )


def _of_the_long_run(scenario: Scenario, chain: Chain) -> str | None:
    """Rounding as white noise in the LQG loop, at the largest targets.

    An error e in the estimate adds e'K'(R + B'PB)Ke to the cost of a step.
    """
    wiring, Q, R = scenario.wiring, scenario.weight("Q"), scenario.weight("R")
    model, W = wiring.model, scenario.noise.covariance
    P = riccati(model.A, model.B, Q, R)
    if P is None or not W.any() or not wiring.sensors or not isinstance(chain.estimator, Replay):
        return None
    kalman, states = chain.estimator.kalman, model.states
    K, input_weight = lqr_gain(model.A, model.B, R, P), R + model.B.T @ P @ model.B
    kept = np.eye(kalman.model.states) - kalman.gain @ kalman.C

    state_weight = K.T @ input_weight @ K

    def cost_of_errors(process_noise: Array, sensor_noise: Array) -> float:
        """Of the estimate, from two covariances. Its disturbances, which follow x, get no noise."""
        noise = kept[:, :states] @ process_noise @ kept[:, :states].T
        noise += kalman.gain @ sensor_noise @ kalman.gain.T
        error, _ = next(islice(lyapunov_sums(kept @ kalman.model.A, noise), _DOUBLINGS, None))
        return float(np.trace(state_weight @ error[:states, :states]))

    V = block_diag(*(sensing.sensor.covariance for sensing in wiring.sensors))
    cost = np.trace(P @ W) + cost_of_errors(W, V)
    targets = wiring.reference.targets if wiring.reference else model.resting_point
    of_states = _rounding_covariance(targets.state - model.resting_point.state)
    of_samples = _rounding_covariance(targets.state @ kalman.C[:, :states].T)
    rise = cost_of_errors(np.zeros_like(W), 2 * of_samples)  # a sample, and its prediction
    rise += np.trace(state_weight @ (2 * of_states))  # the estimate, and the target
    rise += np.trace(input_weight @ _rounding_covariance(targets.input))
    if not 0 < _TOLERANCE * cost < rise:
        return None
    return (
        f"In float, rounding raises the long-run cost by roughly {rise / cost:.0%}. "
        f"{_USE_DOUBLE}, or {_MOVE_ORIGIN}."
    )


def _rounding_covariance(values: Array) -> Array:
    """Of a float32 of each column's largest size. Its error is uniform over one last digit."""
    sizes = abs(np.atleast_2d(values)).max(axis=0)
    return np.diag(np.spacing(sizes.astype(np.float32)).astype(float) ** 2 / 12)


def _hardest_case(scenario: Scenario) -> Scenario:
    """The model at rest at its largest target, where no transient hides the rounding.

    Without noise nothing moves there, so then it is the model as stated.
    """
    scenario = replace(scenario, truth=None)
    reference, table = scenario.wiring.reference, scenario.reference
    if not scenario.noise.covariance.any():
        return scenario
    state = scenario.plant.resting_point.state
    if reference and table:
        row = abs(reference.targets.state).max(axis=1).argmax()
        state = reference.targets.state[row]
        table = table.model_copy(update={"setpoint": SetpointValue(reference.setpoints[row])})
    at_rest = {"first_estimate": MatrixValue(state)}
    sensors = tuple(sensor.model_copy(update=at_rest) for sensor in scenario.sensors)
    plant = replace(scenario.plant, x0=state)
    return replace(scenario, plant=plant, sensors=sensors, reference=table)


def _costs(scenario: Scenario, chain: Chain) -> Array:
    """Of each path, at the samples. All are infinite if one diverges."""
    loop, Q, R = BatchLoop(scenario, _PATHS, chain), scenario.weight("Q"), scenario.weight("R")
    states, inputs = [], []
    for draws in islice(random_draws(scenario, range(_PATHS)), _STEPS):
        step = loop.advance(draws)
        states.append(step.states)
        inputs.append(step.actuated.applied)
        if not abs(loop.state.x).sum(axis=1).max() < scenario.divergence:
            return np.full(_PATHS, np.inf)
    x, u = scenario.deviations(np.arange(_STEPS), np.array(states), np.array(inputs))
    return np.asarray((np.vecdot(x @ Q, x) + np.vecdot(u @ R, u)).mean(axis=0))
