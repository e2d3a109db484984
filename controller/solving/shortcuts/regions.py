"""Optima without a solver, for states whose active set has been seen before.

For one active set, and one way that the drift must go, the optimum and its multipliers are affine
in the state. So are the KKT conditions, and the states that meet them form a polyhedron. One
matrix product then tests all known regions, for many paths at once, and another gives z.
This is explicit MPC, built only where the loop goes.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lossyloop.controller.qp.policy import Index
from lossyloop.controller.qp.standard_form import StandardForm
from lossyloop.plant.model import Array

_TOLERANCE = 1e-12
_MOST_REGIONS, _MOST_SIGHTINGS = 1500, 20_000
_SIGHTINGS = 6  # of an active set before its region is built, which costs about as many solves
_MOST_TESTS = 50_000  # matrix entries for one direction of drift; more is slower than solving
_MOST_MARGINS = 50_000  # that are computed at once, so that they stay in the cache
_LARGEST_FORM = 150
_ONE = np.ones(1)


class Region(NamedTuple):
    """z = (x, 1) @ law wherever (x, 1) @ tests >= 0."""

    law: Array
    tests: Array


class Solved(NamedTuple):
    state: Array
    z: Array
    multipliers: Array
    drift_lower: Array
    drift_upper: Array


class _Partition:
    """The regions for one direction of drift, stacked so that one product tests them all."""

    def __init__(self, tests: list[Array], numbers: list[int]) -> None:
        """`numbers` are those of their laws."""
        self.tests, self.numbers = tests, np.array(numbers)
        most = max(each.shape[1] for each in tests)
        stacked = np.zeros((most, len(tests), len(tests[0])))  # padded with 0 >= 0
        for region, each in enumerate(tests):
            stacked[: each.shape[1], region] = each.T
        self._stacked = stacked.reshape(-1, stacked.shape[2])
        self.size = stacked.size
        self.stride = max(_MOST_MARGINS // len(self._stacked), 1)  # the states to test at once

    def look_up(self, points: Array) -> Index:
        """The number of the law for each (x, 1), or 0 if it lies in no region."""
        each_test = self._stacked.dot(points.T).reshape(-1, len(self.tests), len(points))
        holds = np.minimum.reduce(each_test) >= -_TOLERANCE
        return np.asarray(np.maximum.reduce(holds * self.numbers[:, None]))


class RegionCache:
    def __init__(self, states: int, variables: int) -> None:
        self._laws = np.full((1, states + 1, variables), np.nan)  # law 0 is for no region
        self._partitions: dict[bytes, _Partition] = {}
        self._sightings: dict[bytes, int] = {}

    def look_up(self, states: Array, directions: Array) -> Array:
        """z for each path, with a row of NaN where its state lies in no known region."""
        order, starts = _by_direction(directions)
        points = np.ones((len(states), states.shape[1] + 1))
        points[:, :-1] = states[order]
        numbers = np.zeros(len(states), np.intp)
        for start, end in pairwise([*starts, len(states)]):
            partition = self._partitions.get(directions[order[start]].tobytes())
            if partition is None:
                continue
            for first in range(start, end, partition.stride):
                some = slice(first, min(first + partition.stride, end))
                numbers[some] = partition.look_up(points[some])
        z = np.empty((len(states), self._laws.shape[2]))
        z[order] = (points[:, None] @ self._laws[numbers])[:, 0]
        return z

    def look_up_one(self, state: Array, direction: Array) -> Array | None:
        """The same for a lone path, as (1, variable), without the work of grouping."""
        partition = self._partitions.get(direction.tobytes())
        if partition is None:
            return None
        point = np.concatenate((state, _ONE))[None]
        number = partition.look_up(point).item()
        return point.dot(self._laws[number]) if number else None

    def learn(self, form: StandardForm, direction: Array, solved: Solved) -> bool:
        """Builds the region of an active set that keeps coming back. Is there a new one?"""
        if len(self._laws) > _MOST_REGIONS or form.size > _LARGEST_FORM:
            return False
        key = direction.tobytes()
        partition = self._partitions.get(key)
        if partition and partition.size > _MOST_TESTS:
            return False
        if len(self._sightings) > _MOST_SIGHTINGS:
            self._sightings.clear()
        active_set = key + np.sign(solved.multipliers).astype(np.int8).tobytes()
        seen = self._sightings.get(active_set, 0) + 1
        self._sightings[active_set] = seen
        region = _region(form, solved) if seen == _SIGHTINGS else None
        if region is None:
            return False
        tests, numbers = (partition.tests, partition.numbers.tolist()) if partition else ([], [])
        self._partitions[key] = _Partition([*tests, region.tests], [*numbers, len(self._laws)])
        self._laws = np.concatenate([self._laws, region.law[None]])
        return True


def _by_direction(directions: Array) -> tuple[Index, list[int]]:
    """An order of the paths that groups equal directions, and where in it each group starts."""
    if not directions.size:
        return np.arange(len(directions)), [0]
    order = np.lexsort(directions.T.astype(np.int8))
    ordered = directions[order]
    changes = (ordered[1:] != ordered[:-1]).any(axis=1)
    return order, [0, *(1 + changes.nonzero()[0]).tolist()]


def _region(form: StandardForm, solved: Solved) -> Region | None:
    """Solves [H C_a'; C_a 0] (w, multipliers) = (-f, bounds_a) on the active rows, for all x.

    None unless the region holds this state and gives the solver's answer there.
    """
    hessian, rows = form.dense
    lower, upper = form.lower.copy(), form.upper.copy()
    lower[form.further], upper[form.further] = solved.drift_lower, solved.drift_upper
    sides = np.sign(solved.multipliers)
    active, size = np.flatnonzero(sides), form.size
    unknowns = size + len(active)
    kkt = np.zeros((unknowns, unknowns))
    kkt[:size, :size] = hessian
    kkt[size:, :size] = rows[active]
    kkt[:size, size:] = rows[active].T
    right = np.zeros((unknowns, len(solved.state) + 1))
    right[:size, :-1], right[:size, -1] = -form.coupling.T, -form.linear
    right[size:, -1] = np.where(sides > 0, upper, lower)[active]
    try:
        solution = np.linalg.solve(kkt, right).T
    except np.linalg.LinAlgError:
        return None
    v, multipliers = solution[:, :size], np.zeros((len(solution), len(sides)))
    multipliers[:, active] = solution[:, size:] * sides[active]
    values, point = v @ rows.T, np.append(solved.state, 1.0)
    constant = np.eye(len(point))[:, -1:]
    above, below = np.isfinite(upper) & (sides == 0), np.isfinite(lower) & (sides == 0)
    tests = np.hstack(
        [
            constant * upper[above] - values[:, above],
            values[:, below] - constant * lower[below],
            multipliers[:, active],
            -form.gain_from_flipping(multipliers),
        ]
    )
    law = np.asarray(v[:, : len(solved.z)], float)
    holds_the_state = (point @ tests >= -_TOLERANCE).all()
    agrees = abs(point @ law - solved.z).max() < 1e-10
    if not (holds_the_state and agrees):
        return None
    varying = abs(tests[:-1]).max(axis=0) > 1e-14 * abs(solution[:-1]).max()
    return Region(law, np.hstack([_tightest(tests[:, varying]), constant]))


def _tightest(tests: Array) -> Array:
    """One test from each parallel set. Most are parallel, as few multipliers move all the gains."""
    scaled = tests / np.linalg.norm(tests[:-1], axis=0)
    normals, levels = scaled[:-1].round(12), scaled[-1]
    order = np.lexsort((levels, *normals))
    normals = normals[:, order]
    is_first = np.ones(len(order), bool)
    is_first[1:] = (normals[:, 1:] != normals[:, :-1]).any(axis=0)
    return tests[:, order[is_first]]
