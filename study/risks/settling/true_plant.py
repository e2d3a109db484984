"""The simulated plant as matrices. One that is code is linearised where the loop works."""

from typing import NamedTuple

import numpy as np

from lossyloop.channel.laws import Mask
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.plant.timed import before_phase
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.resolved import Scenario

_SECANT = 2.0  # standard deviations to each side, so that a quantiser has a slope
_LEAST_STEP = 1e-4  # of a variable's size, for one that does not vary
_PROBE_SIZES = (1.0, 1e3, 1e6)  # times that step


class AffinePlant(NamedTuple):
    """x(t+1) = A x + B u + offset."""

    A: Array
    B: Array
    offset: Array
    couplings: Mask  # where [A B] is not zero, here or anywhere else that was tried


def is_code(scenario: Scenario) -> bool:
    return scenario.truth is not None and not isinstance(scenario.truth.source, LinearPlant)


def affine(plant: LinearPlant) -> AffinePlant:
    offset = plant.predict(np.zeros(plant.states), np.zeros(plant.inputs))
    return AffinePlant(plant.A, plant.B, offset, np.hstack([plant.A, plant.B]) != 0)


def linearise(scenario: Scenario, mean: Array, deviation: Array) -> AffinePlant:
    """`mean` and the standard `deviation` are of the states, and then the inputs."""
    source = scenario.truth.source if scenario.truth else scenario.plant
    if isinstance(source, LinearPlant):
        return affine(source)
    states = scenario.plant.states
    steps = np.maximum(_SECANT * deviation, _LEAST_STEP * np.where(mean != 0, abs(mean), 1.0))
    centre = _next_states(scenario, mean[None])[0]
    above, below = (_next_states(scenario, mean + np.diag(side)) for side in (steps, -steps))
    slopes = (above - below).T / (2 * steps)
    couplings = (slopes != 0) | _couplings(scenario, mean, steps)
    return AffinePlant(slopes[:, :states], slopes[:, states:], centre - slopes @ mean, couplings)


def earlier_share(scenario: Scenario, plant: AffinePlant, phase: float) -> Array:
    """The part of its B that is due to the first part of a step. For code, in proportion."""
    source = scenario.truth.source if scenario.truth else scenario.plant
    if phase and isinstance(source, LinearPlant):
        return before_phase(source, phase)
    return phase * plant.B


def _couplings(scenario: Scenario, mean: Array, steps: Array) -> Mask:
    """A product of two states has no slope at zero, and a dead band none near it.

    So each variable is also moved far, from a point off the mean.
    """
    point = mean + steps
    centre = _next_states(scenario, point[None])[0]
    found = np.zeros((len(centre), len(point)), bool)
    for size in _PROBE_SIZES:
        for move in (*np.diag(size * steps), *np.diag(-size * steps)):
            found[:, move != 0] |= (_next_states(scenario, (point + move)[None]) != centre).T
    return found


def _next_states(scenario: Scenario, points: Array) -> Array:
    """NaN where the code fails: the loop itself may never go there."""
    states = scenario.plant.states
    try:
        return scenario.true_plant(len(points)).advance(points[:, :states], points[:, states:])
    except ScenarioError:
        return np.full((len(points), states), np.nan)
