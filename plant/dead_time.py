"""Dead time, as states that hold the inputs which are still on their way.

A dead time of d + f steps, for a whole d and 0 <= f < 1, gives exactly

    x(t+1) = A x(t) + B0 u(t-d) + B1 u(t-d-1),

where B0 samples the last 1 - f of the step and B1 its first f (Astrom and Wittenmark,
Computer-Controlled Systems, section 2.3). The state becomes (x, u(t-1), u(t-2), ...), so that all
design and analysis allow for the dead time without knowing of it.
"""

import math
from dataclasses import replace

import numpy as np

from lossyloop.plant.model import Array, Limits, LinearPlant, SteadyState, discretise

_ROUNDING = 1e-9  # of a step


def dead_steps(plant: LinearPlant) -> Array:
    """Each input's dead time in steps."""
    if plant.dead_time is None:
        return np.zeros(plant.inputs)
    steps = plant.dead_time / (plant.dt or 1.0)
    return np.where(abs(steps - np.rint(steps)) < _ROUNDING, np.rint(steps), steps)


def expanded(plant: LinearPlant, *others: LinearPlant) -> LinearPlant:
    """The plant with its dead time as states, and with room for the states of the `others`.

    So a model and a true plant share a state vector, though their orders and dead times differ.
    """
    order = max(each.states for each in (plant, *others))
    memory = max(math.ceil(dead_steps(each).max()) for each in (plant, *others))
    return _expanded(plant, order, memory)


def expanded_like(plant: LinearPlant, model: LinearPlant) -> LinearPlant:
    """The same with the states of a `model` that is expanded, and has room for it."""
    return _expanded(plant, model.states - model.past_inputs * model.inputs, model.past_inputs)


def _expanded(plant: LinearPlant, order: int, memory: int) -> LinearPlant:
    """With `order` states of its own, of which the spare ones stay zero, and `memory` inputs."""
    own, inputs = plant.states, plant.inputs
    size = order + memory * inputs
    if size == own:
        return plant
    # From (x, u(t), u(t-1), ...) to (x(t+1), u(t), u(t-1), ...).
    step = np.zeros((size, size + inputs))
    step[:own, :own] = plant.A
    step[order:, order:size] = np.eye(memory * inputs)
    for index, steps in enumerate(dead_steps(plant)):
        for age, effect in _effects(plant, steps).items():
            step[:own, order + age * inputs + index] = effect[:, index]
    A, B = np.delete(step, np.s_[order : order + inputs], 1), step[:, order : order + inputs]
    rates: tuple[Array | None, Array | None] = (None, None)
    if plant.continuous_A is not None and plant.continuous_B is not None and not memory:
        assert plant.dt
        continuous_A = -np.eye(size) / plant.dt
        continuous_A[:own, :own] = plant.continuous_A
        A[own:, own:] = np.eye(size - own) / math.e
        rates = continuous_A, np.pad(plant.continuous_B, ((0, size - own), (0, 0)))

    def state(x: Array, u: Array) -> Array:
        return np.concatenate([x, np.zeros(order - own), np.tile(u, memory)])

    point, limits, unlimited = plant.operating_point, plant.limits, np.full(size - own, np.inf)
    return replace(
        plant,
        A=np.array(A, order="C"),
        B=np.array(B, order="C"),
        continuous_A=rates[0],
        continuous_B=rates[1],
        x0=state(plant.x0, plant.resting_input),
        limits=limits and Limits(np.r_[limits.lower, -unlimited], np.r_[limits.upper, unlimited]),
        operating_point=point and SteadyState(state(*point), point.input),
        hidden=plant.hidden + size - own,
        past_inputs=memory,
        unexpanded=plant,
    )


def _effects(plant: LinearPlant, steps: float) -> dict[int, Array]:
    """B0 and B1, by the age of the input on which each acts."""
    whole, fraction = int(steps), steps % 1
    if not fraction:
        return {whole: plant.B}
    assert plant.dt
    A, B = plant.matrices(continuous=True)
    transition, last_part = discretise(A, B, (1 - fraction) * plant.dt)
    first_part = transition @ discretise(A, B, fraction * plant.dt)[1]
    return {whole: last_part, whole + 1: first_part}
