"""The ways in which a failure can end, each as a barrier: row @ (x - mean) + noise > level.

They steer the splitting and no more: a barrier that is wrong costs effort, and causes no bias.
"""

from typing import NamedTuple

import numpy as np

from lossyloop.plant.model import Array, LinearPlant
from lossyloop.study.risks.pilot import Pilot

_LONGEST_BRAKING = 1024
_MOST_GROWTH = 1e4  # over a braking. Beyond it, a point of no return says the same
_UNSTABLE = 1 + 1e-6
_PHASES = 8  # the sides of the polygon that stands for an oscillating mode's circle
_FORGOTTEN = 0.005  # the share of a variance below which a forecast is no use


class Barriers(NamedTuple):
    rows: Array
    levels: Array
    variances: Array  # of the noise that is still to come

    @classmethod
    def joined(cls, parts: list["Barriers"]) -> "Barriers":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, chosen: np.ndarray) -> "Barriers":
        return Barriers(*(array[chosen] for array in self))


def limits(plant: LinearPlant, pilot: Pilot) -> Barriers:
    """The limits themselves."""
    assert plant.limits is not None
    identity = np.eye(plant.states)
    levels = np.r_[plant.limits.upper - pilot.mean_state, pilot.mean_state - plant.limits.lower]
    levels = np.maximum(levels, np.finfo(float).tiny ** 0.25)  # a state may rest on its limit
    every = Barriers(np.vstack([identity, -identity]), levels, np.zeros(len(levels)))
    return every.where(np.isfinite(levels))


def overshoots(plant: LinearPlant, pilot: Pilot) -> Barriers:
    """A limit is crossed some steps on, while the loop works as usual."""
    sides = limits(plant, pilot)
    parts = [sides.where(np.zeros(0, int))]
    for regression in pilot.regressions:
        rows = sides.rows @ regression.transition
        variances = abs(sides.rows) @ regression.variances
        explained = np.einsum("bi,ij,bj->b", rows, pilot.covariance, rows)
        later = Barriers(rows, sides.levels, variances)
        parts.append(later.where(explained > _FORGOTTEN**2 * variances))
    return Barriers.joined(parts)


def brakings(plant: LinearPlant, pilot: Pilot) -> Barriers:
    """A limit is crossed some steps on, though the inputs do all that their bounds allow."""
    rows, levels, variances = limits(plant, pilot)
    looks = set(np.geomspace(1, _LONGEST_BRAKING, 21).round().tolist())
    parts = [Barriers(rows[:0], levels[:0], variances[:0])]
    radius = max(abs(np.linalg.eigvals(plant.A)).max(), 1.0)
    for step in range(1, _LONGEST_BRAKING + 1):
        levels = levels + _hardest_push(-rows, plant, pilot)
        variances = variances + np.einsum("bi,ij,bj->b", rows, pilot.covariance, rows)
        rows = rows @ plant.A
        if step in looks:
            parts.append(Barriers(rows, levels, variances).where(np.isfinite(levels)))
        if radius**step > _MOST_GROWTH:
            break
    return Barriers.joined(parts)


def points_of_no_return(plant: LinearPlant, pilot: Pilot) -> Barriers:
    """An unstable mode is too large for bounded inputs to bring it back.

    A mode z = v'x with v'A = a v' and |a| > 1 is lost once z exceeds the sum over k >= 1 of the
    most that an input can take from a^-k z: the edge of the null-controllable region.
    """
    size = plant.states
    parts = [Barriers(np.zeros((0, size)), np.zeros(0), np.zeros(0))]
    for value, modes in unstable_modes(plant):
        steps = min(np.log(_MOST_GROWTH) / np.log(abs(value)), 10 * _LONGEST_BRAKING)
        shrinking = value ** -np.arange(1.0, np.ceil(steps) + 1)
        for mode in modes:
            rows = np.outer(shrinking, mode).real
            level = _hardest_push(-rows, plant, pilot).sum()
            variance = np.einsum("si,ij,sj->", rows, pilot.covariance, rows)
            if 0 < level < np.inf:
                parts.append(Barriers(mode.real[None], np.array([level]), np.array([variance])))
    return Barriers.joined(parts)


def share_rows(plant: LinearPlant, pilot: Pilot) -> Array:
    """(barrier, state): takes x - mean to shares of the way to a limit or a point of no return."""
    rows, levels, _ = Barriers.joined([limits(plant, pilot), points_of_no_return(plant, pilot)])
    return rows / levels[:, None]


def unstable_modes(plant: LinearPlant) -> list[tuple[complex, np.ndarray]]:
    """Each unstable eigenvalue, with its left eigenvector turned to each side or phase."""
    values, vectors = np.linalg.eig(plant.A.T)
    found = []
    for value, vector in zip(values.astype(complex), vectors.T, strict=True):
        if abs(value) > _UNSTABLE and value.imag >= 0:
            sides = _PHASES if value.imag else 2
            turns = np.exp(2j * np.pi * np.arange(sides) / sides)
            found.append((complex(value), np.outer(turns, vector)))
    return found


def _hardest_push(rows: Array, plant: LinearPlant, pilot: Pilot) -> Array:
    """The most that one step's input can add to each row @ (x - mean)."""
    gains = rows @ plant.B
    bounds = np.where(gains > 0, plant.u_max, plant.u_min)
    bounds = np.where(gains == 0, 0.0, bounds)
    unforced = plant.A @ pilot.mean_state + pilot.drift - pilot.mean_state
    return np.asarray((gains * bounds).sum(axis=1) + rows @ unforced)
