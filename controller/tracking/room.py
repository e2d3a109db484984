"""The plant as a program sees it: about its target, with an even bound on each input."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lossyloop.controller.tracking.reference import Reference
from lossyloop.plant.model import Array, LinearPlant, SteadyState

_ROOMY = 10  # times an input that would undo the usual state in one step


class Centred(NamedTuple):
    plant: LinearPlant  # its u_max is only the unit of the inputs
    room: float  # the share of that unit which is left on both sides of every target


def centred(plant: LinearPlant, reference: Reference | None, covariance: Array) -> Centred:
    """Its x0 is the largest step that the loop is asked to make."""
    targets = SteadyState(*(part[None] for part in plant.resting_point))
    if reference is not None:
        targets = reference.targets
    jumps = -np.diff(targets.state, axis=0, prepend=plant.x0[None])
    x0 = jumps[np.linalg.norm(jumps, axis=1).argmax()]
    units = (plant.u_max - plant.u_min) / 2
    left = np.minimum(plant.u_max - targets.input, targets.input - plant.u_min).min(axis=0)
    room = max(float((left / units).min()), 0.0) if np.isfinite(units).all() else 0.0
    if reference is not None and reference.load_steps:
        room = 0.0  # a load may take all of it
    if not np.isfinite(units).all():
        usual = abs(jumps).max(axis=0) + np.sqrt(np.diag(covariance))
        units = np.where(np.isfinite(units), units, _ROOMY * _undoing(plant.B, usual))
    even = replace(plant, x0=x0, u_max=units, stated_u_min=None, limits=None, operating_point=None)
    return Centred(even, room)


def _undoing(B: Array, usual: Array) -> Array:
    """For each input, the least that moves some state by its usual size."""
    sizes = np.where(usual > 0, usual, usual.max() or 1.0)
    strongest = (abs(B) / sizes[:, None]).max(axis=0)
    return np.asarray(1 / np.where(strongest > 0, strongest, 1.0))


def reasons_without_room(plant: LinearPlant, reference: Reference | None) -> list[str]:
    """Why bounded inputs leave the drift no room, for a plant on which they leave none."""
    if reference is not None and reference.load_steps:
        return ["with reference.offset_free the target moves, and may leave the inputs no room"]
    if np.isfinite([plant.u_min, plant.u_max]).all():
        return ["the resting input lies on a bound, so no input can push both ways"]
    return []
