"""Optima without a solver, for states whose active set has been seen before.

For one active set, and one way that the drift must go, the optimum and its multipliers are affine
in the state. So are the KKT conditions, and the states that meet them form a polyhedron. One
matrix product then tests all known regions, for many paths at once, and another gives z.
"""

from typing import NamedTuple

import numpy as np

from lossyloop.controller.solving.standard_form import StandardForm
from lossyloop.plant.model import Array

_TOLERANCE = 1e-12
_MOST_REGIONS, _MOST_SIGHTINGS = 1500, 20_000
_MOST_TESTS = 50_000  # matrix entries for one direction of drift; more is slower than solving
_LARGEST_FORM = 150


class Region(NamedTuple):
    """z = (x, 1) @ law wherever (x, 1) @ tests >= 0."""

    law: Array
    tests: Array


class _Atlas:
    """The regions for one direction of drift."""

    def __init__(self, regions: list[Region]) -> None:
        self.regions = regions
        tests, laws = (
            np.hstack([region.tests for region in regions]),
            np.array([region.law for region in regions]),
        )
        self.size = tests.size
        self._slopes, self._levels = tests[:-1], tests[-1] + _TOLERANCE
        self._starts = np.cumsum([0] + [region.tests.shape[1] for region in regions[:-1]])
        self._gains, self._rests = laws[:, :-1], laws[:, -1]

    def one(self, state: Array) -> Array | None:
        margins = np.minimum.reduceat(state.dot(self._slopes) + self._levels, self._starts)
        best = margins.argmax()
        return state.dot(self._gains[best]) + self._rests[best] if margins[best] >= 0 else None

    def many(self, states: Array) -> Array:
        margins = np.minimum.reduceat(states.dot(self._slopes) + self._levels, self._starts, 1)
        best = margins.argmax(axis=1)
        z: Array = (states[:, None] @ self._gains[best])[:, 0] + self._rests[best]
        z[~(margins.max(axis=1) >= 0)] = np.nan
        return z


class RegionCache:
    def __init__(self, variables: int) -> None:
        self._variables, self._count = variables, 0
        self._atlases: dict[bytes, _Atlas] = {}
        self._sightings: dict[bytes, int] = {}

    def one(self, state: Array, direction: Array) -> Array | None:
        atlas = self._atlases.get(direction.tobytes())
        return atlas.one(state) if atlas else None

    def many(self, states: Array, directions: Array) -> Array:
        """A row of NaN for each state that lies in no known region."""
        z = np.full((len(states), self._variables), np.nan)
        groups: dict[bytes, list[int]] = {}
        for path, direction in enumerate(directions if self._atlases else ()):
            groups.setdefault(direction.tobytes(), []).append(path)
        for key, paths in groups.items():
            if atlas := self._atlases.get(key):
                z[paths] = atlas.many(states[paths])
        return z

    def learn(self, form: StandardForm, direction: Array, state: Array, solved: "Solved") -> None:
        """A region costs several solves to build, so it must first be seen twice."""
        key = direction.tobytes()
        atlas = self._atlases.get(key)
        if (
            self._count >= _MOST_REGIONS
            or form.size > _LARGEST_FORM
            or (atlas and atlas.size > _MOST_TESTS)
        ):
            return
        if len(self._sightings) > _MOST_SIGHTINGS:
            self._sightings.clear()
        sighting = key + (solved.multipliers > 0).tobytes() + (solved.multipliers < 0).tobytes()
        self._sightings[sighting] = seen = self._sightings.get(sighting, 0) + 1
        if seen == 2 and (region := _region(form, state, solved)):
            self._atlases[key] = _Atlas([*(atlas.regions if atlas else ()), region])
            self._count += 1


class Solved(NamedTuple):
    z: Array
    multipliers: Array
    drift_lower: Array
    drift_upper: Array


def _region(form: StandardForm, state: Array, solved: Solved) -> Region | None:
    """None unless the region holds this state and gives the solver's answer there."""
    hessian, rows = form.dense
    lower, upper = form.lower.copy(), form.upper.copy()
    lower[form.drift], upper[form.drift] = solved.drift_lower, solved.drift_upper
    sides = np.sign(solved.multipliers)
    active, size = np.flatnonzero(sides), form.size
    kkt, right = np.zeros((size + len(active),) * 2), np.zeros((size + len(active), len(state) + 1))
    kkt[:size, :size], kkt[size:, :size], kkt[:size, size:] = hessian, rows[active], rows[active].T
    right[:size, :-1], right[:size, -1] = -form.coupling.T, -form.linear
    right[size:, -1] = np.where(sides > 0, upper, lower)[active]
    try:
        solution = np.linalg.solve(kkt, right).T
    except np.linalg.LinAlgError:
        return None
    v, pressures = solution[:, :size], np.zeros((len(solution), len(sides)))
    pressures[:, active] = solution[:, size:] * sides[active]
    values, point = v @ rows.T, np.append(state, 1.0)
    constant = np.eye(len(point))[:, -1:]
    above, below = np.isfinite(upper) & (sides == 0), np.isfinite(lower) & (sides == 0)
    caps, uncapped = v[:, form.their_caps], v[:, form.uncapped]
    tests = np.hstack(
        [
            constant * upper[above] - values[:, above],
            values[:, below] - constant * lower[below],
            pressures[:, active],
            -form.regret(pressures),
            caps - uncapped,
            caps + uncapped,
        ]
    )
    law = np.asarray(v[:, : len(solved.z)], float)
    if not ((point @ tests >= -_TOLERANCE).all() and abs(point @ law - solved.z).max() < 1e-10):
        return None
    varying = abs(tests[:-1]).max(axis=0) > 1e-14 * abs(solution[:-1]).max()
    return Region(law, np.hstack([tests[:, varying], constant]))
