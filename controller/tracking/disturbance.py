"""Offset-free control: the filter also estimates a constant disturbance d.

    x(t+1) = A x(t) + B u(t) + E d,    with E as (state, disturbance)

The estimate of d integrates the filter's innovations, so in a steady state there are none, and the
outputs are where the estimate says. Each change of it is passed on to the state's estimate just as
the filter would in the end. So the error keeps the Kalman filter's poles, and gains some at
1 - 1/steps.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lossyloop.controller.splitting import balanced
from lossyloop.plant.model import Array, LinearPlant, SteadyState

_DEPENDENT = 1e-7
_DISTINCT = 0.1  # an input serves as a disturbance if so much of its effect is new


class DisturbanceFilter(NamedTuple):
    """A filter whose state is x, and then d."""

    model: LinearPlant
    C: Array
    gain: Array
    E: Array


def disturbance_filter(
    plant: LinearPlant, C: Array, gain: Array, steps: float
) -> DisturbanceFilter:
    """`gain` is that of a stable filter of x alone."""
    states = plant.states
    kept = np.eye(states) - gain @ C
    lasting_error = np.linalg.inv(
        np.eye(states) - plant.A @ kept
    )  # of the prediction, per unit of d
    _, units = balanced(plant.A)
    lengths = np.linalg.norm(C * units, axis=1)
    weights = np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    innovations = weights[:, None] * C @ lasting_error
    E = _distinct_disturbances(innovations, plant.B, np.diag(units))
    disturbance_gain = np.linalg.pinv(innovations @ E) * weights / steps
    state_gain = gain + kept @ lasting_error @ E @ disturbance_gain
    return DisturbanceFilter(
        model=_augmented(plant, E),
        C=np.hstack([C, np.zeros((len(C), E.shape[1]))]),
        gain=np.vstack([state_gain, disturbance_gain]),
        E=E,
    )


def _distinct_disturbances(innovations: Array, inputs: Array, states: Array) -> Array:
    """As many as the outputs can tell apart: first on the inputs, where most disturbances act."""
    candidates = np.hstack([inputs, states])
    sizes = np.linalg.norm(innovations @ candidates, axis=0)
    seen = sizes > _DEPENDENT * np.linalg.norm(abs(innovations) @ abs(candidates), axis=0)
    candidates = candidates / np.where(seen, sizes, np.inf)
    unexplained = innovations @ candidates
    chosen: list[int] = []
    while len(chosen) < len(innovations):
        novelty = np.linalg.norm(unexplained, axis=0)
        best = int(novelty[: inputs.shape[1]].argmax())
        if novelty[best] < _DISTINCT:
            best = int(novelty.argmax())
        if novelty[best] < _DEPENDENT:
            break
        chosen.append(best)
        direction = unexplained[:, best] / novelty[best]
        unexplained = unexplained - np.outer(direction, direction @ unexplained)
    return np.asarray(candidates[:, chosen])


def _augmented(plant: LinearPlant, E: Array) -> LinearPlant:
    count = E.shape[1]
    A = np.eye(plant.states + count)
    A[: plant.states] = np.hstack([plant.A, E])
    point = plant.operating_point
    if point is not None:
        point = SteadyState(np.pad(point.state, (0, count)), point.input)
    B = np.pad(plant.B, ((0, count), (0, 0)))
    x0 = np.pad(plant.x0, (0, count))
    return replace(plant, A=A, B=B, x0=x0, operating_point=point, limits=None, state_labels=())
