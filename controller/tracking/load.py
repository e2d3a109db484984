"""Offset-free control: the filter also estimates a constant load, x(t+1) = A x + B u + spread d.

The load's estimate integrates the filter's surprises, so in a steady state there are none, and the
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
_DISTINCT = 0.1  # an input serves as a load if so much of its effect is new


class LoadFilter(NamedTuple):
    """A filter whose state is x, and then d."""

    model: LinearPlant
    C: Array
    gain: Array
    spread: Array


def load_filter(plant: LinearPlant, C: Array, gain: Array, steps: float) -> LoadFilter:
    """`gain` is that of a stable filter of x alone."""
    states = plant.states
    kept = np.eye(states) - gain @ C
    lasting_error = np.linalg.inv(np.eye(states) - plant.A @ kept)  # of the prediction, per load
    _, units = balanced(plant.A)
    lengths = np.linalg.norm(C * units, axis=1)
    weights = np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    surprises = weights[:, None] * C @ lasting_error
    spread = _distinct_loads(surprises, plant.B, np.diag(units))
    load_gain = np.linalg.pinv(surprises @ spread) * weights / steps
    state_gain = gain + kept @ lasting_error @ spread @ load_gain
    return LoadFilter(
        model=_with_loads(plant, spread),
        C=np.hstack([C, np.zeros((len(C), spread.shape[1]))]),
        gain=np.vstack([state_gain, load_gain]),
        spread=spread,
    )


def _distinct_loads(surprises: Array, inputs: Array, states: Array) -> Array:
    """As many as the outputs can tell apart: first on the inputs, where most loads act."""
    candidates = np.hstack([inputs, states])
    sizes = np.linalg.norm(surprises @ candidates, axis=0)
    seen = sizes > _DEPENDENT * np.linalg.norm(abs(surprises) @ abs(candidates), axis=0)
    candidates = candidates / np.where(seen, sizes, np.inf)
    unexplained = surprises @ candidates
    chosen: list[int] = []
    while len(chosen) < len(surprises):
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


def _with_loads(plant: LinearPlant, spread: Array) -> LinearPlant:
    loads = spread.shape[1]
    A = np.eye(plant.states + loads)
    A[: plant.states] = np.hstack([plant.A, spread])
    point = plant.operating_point
    if point is not None:
        point = SteadyState(np.pad(point.state, (0, loads)), point.input)
    B = np.pad(plant.B, ((0, loads), (0, 0)))
    x0 = np.pad(plant.x0, (0, loads))
    return replace(plant, A=A, B=B, x0=x0, operating_point=point, limits=None, state_labels=())
