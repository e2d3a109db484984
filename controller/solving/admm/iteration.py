"""ADMM on many paths at once, in the coordinates of `split.py`.

Each iteration takes a *point*, which is a split vector plus its multipliers.
The constraints and the regulariser act entry by entry, and say which part is multiplier. The cost
acts mode by mode. A path stops when its policy meets every constraint and a duality gap proves it
good enough, so an answer never rests on the iteration having converged. The penalty is 1, as the
split vector is scaled to unit curvature.

Nothing passes from one path to another, or from one solve to the next. The method is over-relaxed
ADMM in its Douglas-Rachford form.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.policy import Index
from lossyloop.controller.solving.admm.split import Split
from lossyloop.plant.model import Array

_GAP = 5e-7  # as a share of the objective
_ROUNDING = 1e-13  # as a share of the largest entry

_RELAXATION = 1.7
ROUND = 10  # iterations between tests
MOST_ROUNDS = 40  # by then PIQP would have finished
_MOST_NEWTON_STEPS = 30
_ENTRIES_AT_ONCE = 30_000  # more would not stay in the processor's cache


@dataclass
class _Paths:
    """The paths that are still being solved. Each array has a row for each."""

    number: Index
    slopes: Array
    idle_cost: Array  # half the cost of z = 0
    directions: Array
    required: Array
    spare_drift: Array  # asked for beyond that, so that an iterate meets it before converging
    point: Array
    thresholds: Array  # for each row: what its ball takes off every entry
    caps: Array  # for each step: its largest entry
    over_cap: Array  # for each entry: what the regulariser takes off it

    def only(self, chosen: NDArray[np.bool_]) -> "_Paths":
        return _Paths(*(getattr(self, field.name)[chosen] for field in fields(self)))


class _Certificate(NamedTuple):
    z: Array
    proven: NDArray[np.bool_]
    allowed_gap: Array


class Admm:
    """Its answer is a row of NaN for a path that it could not prove."""

    def __init__(self, qp: QP, split: Split) -> None:
        self._qp, self._split = qp, split
        self._price = qp.price
        self._rows = _Groups(split.row_starts, split.in_ball)
        self._steps = _Groups(split.row_starts[:: qp.layout.inputs], _reciprocal(split.in_policy))
        self._drift_scale = split.scale[split.drift]

    def solve(self, states: Array, directions: Array, required: Array) -> Array:
        z = np.full((len(states), self._qp.layout.size), np.nan)
        together = max(_ENTRIES_AT_ONCE // self._split.size, 1)
        with np.errstate(all="ignore"):  # an overflow proves nothing, so it does no harm
            for first in range(0, len(states), together):
                part = slice(first, first + together)
                self._finish(self._start(states[part], directions[part], required[part]), z[part])
        return z

    def _start(self, states: Array, directions: Array, required: Array) -> _Paths:
        """At the optimum without constraints."""
        split, cost, count = self._split, self._qp.cost, len(states)
        slopes = split.slopes(states)
        return _Paths(
            number=np.arange(count),
            slopes=slopes,
            idle_cost=(np.vecdot(states @ cost.idle, states) + cost.constant) / 2,
            directions=directions,
            required=required,
            spare_drift=np.zeros((count, 1)),
            point=split.from_modes(-slopes / split.curvatures),
            thresholds=np.zeros((count, len(split.row_starts))),
            caps=np.zeros((count, self._qp.layout.horizon)),
            over_cap=np.zeros((count, split.size if self._price else 0)),
        )

    def _finish(self, paths: _Paths, z: Array) -> None:
        for _ in range(MOST_ROUNDS):
            self._iterate(paths)
            multipliers = self._multipliers(paths)
            certificate = self._certify(paths, multipliers)
            z[paths.number[certificate.proven]] = certificate.z[certificate.proven]
            if certificate.proven.all():
                return
            paths.spare_drift = self._spare_drift(multipliers, certificate.allowed_gap)
            if certificate.proven.any():
                paths = paths.only(~certificate.proven)

    def _iterate(self, paths: _Paths) -> None:
        split = self._split
        kept = _RELAXATION / (split.curvatures + 1)
        pull = kept * paths.slopes
        for _ in range(ROUND):
            multipliers = self._multipliers(paths)
            admissible = paths.point - multipliers
            modes = split.to_modes(admissible - multipliers)
            modes *= kept
            modes -= pull
            admissible *= _RELAXATION
            paths.point -= admissible
            paths.point += split.from_modes(modes)

    def _multipliers(self, paths: _Paths) -> Array:
        """What the constraints and the regulariser take off the point.

        The thresholds and the caps depend on each other, and settle along with the iteration.
        """
        rows, steps, sizes = self._rows, self._steps, abs(paths.point)
        capped = np.maximum(sizes - paths.over_cap, 0.0) if self._price else sizes
        paths.thresholds = rows.level(capped * rows.per_width, 1.0, paths.thresholds)
        taken = np.minimum(sizes, rows.spread(paths.thresholds) * rows.widths)
        if self._price:
            heights = (sizes - taken) * steps.per_width
            paths.caps = steps.level(heights, self._price, paths.caps)
            paths.over_cap = np.maximum(heights - steps.spread(paths.caps), 0.0) * steps.widths
            taken += paths.over_cap
        multipliers: Array = np.copysign(taken, paths.point, out=taken)
        if np.count_nonzero(paths.directions):
            wanted = (paths.required + paths.spare_drift) * self._drift_scale
            shortfall = wanted - paths.directions * paths.point[:, self._split.drift]
            multipliers[:, self._split.drift] = -paths.directions * np.maximum(shortfall, 0.0)
        return multipliers

    def _certify(self, paths: _Paths, multipliers: Array) -> _Certificate:
        qp, split = self._qp, self._split
        z = self._policy(paths, multipliers)
        modes = split.to_modes(split.from_policy(z))
        effort = modes**2 @ split.curvatures / 2
        if self._price:
            largest = np.maximum.reduceat(abs(z), qp.layout.step_starts[:-1], axis=1)
            effort += self._price * largest.sum(axis=1)
        benefit = -np.vecdot(paths.slopes, modes)
        bound = self.lower_bound(paths, multipliers)

        # A cost that no policy can change must not excuse a poor one.
        free_benefit = paths.slopes**2 @ (1 / split.curvatures)
        at_stake = effort + abs(benefit) + _GAP * free_benefit
        allowed_gap = _GAP * np.minimum(paths.idle_cost + bound, at_stake)
        drift = paths.directions * (z @ qp.drift.rows.T)
        inward = ((drift >= paths.required) | (paths.directions == 0)).all(axis=1)
        return _Certificate(z, inward & (effort - benefit - bound <= allowed_gap), allowed_gap)

    def _policy(self, paths: _Paths, multipliers: Array) -> Array:
        """A policy within the input bound, with exact zeros."""
        qp = self._qp
        admissible = paths.point - multipliers
        sizes = abs(admissible)
        admissible[sizes < _ROUNDING * sizes.max(axis=1, keepdims=True)] = 0.0
        z = self._split.to_policy(admissible)
        if self._price:
            idle = paths.caps == 0
            z[idle[:, qp.row // qp.layout.inputs]] = 0.0
        z /= np.maximum(qp.peaks(z), 1.0).take(qp.row, axis=1)
        return z

    def lower_bound(self, paths: _Paths, multipliers: Array) -> Array:
        """The dual function: no admissible policy has a lower half objective, less `idle_cost`."""
        rows, split = self._rows, self._split
        on_balls = abs(multipliers)
        if self._price:
            # The regulariser bears no more than its price in each step, even by rounding.
            borne = self._steps.total(paths.over_cap * self._steps.widths)
            share = self._price / np.maximum(borne, self._price)
            on_balls -= paths.over_cap
            excess = paths.over_cap * self._steps.spread(1 - share)
            multipliers = multipliers - np.copysign(excess, multipliers)
        support = rows.largest(on_balls * rows.per_width).sum(axis=1)
        support -= np.vecdot(abs(multipliers[:, split.drift]), paths.required * self._drift_scale)
        slopes = paths.slopes + split.to_modes(multipliers)
        bound: Array = -(slopes**2) @ (0.5 / split.curvatures) - support
        return bound

    def _spare_drift(self, multipliers: Array, allowed_gap: Array) -> Array:
        """As much as costs a third of the gap."""
        drift_price = abs(multipliers[:, self._split.drift]) @ self._drift_scale
        affordable = np.fmax(allowed_gap / (3 * drift_price), 0.0)
        return np.asarray(np.minimum(affordable, self._qp.drift.margin / 100)[:, None])


class _Groups:
    """Runs of entries of the split vector: its rows, or its steps.

    Each entry is a column with a width, and a height of its size over that width. So cutting all
    the columns of a group at one level is a projection, or what is left of one.
    """

    def __init__(self, starts: Index, widths: Array) -> None:
        self._starts, self._lengths = starts, np.diff(starts, append=len(widths))
        self.widths = widths[None]  # NumPy is faster where a lone path needs no broadcasting
        self.per_width = _reciprocal(self.widths)
        self._areas = self.widths**2

    def spread(self, values: Array) -> Array:
        return values.repeat(self._lengths, axis=1)

    def total(self, values: Array) -> Array:
        return np.add.reduceat(values, self._starts, axis=1)

    def largest(self, values: Array) -> Array:
        return np.maximum.reduceat(values, self._starts, axis=1)

    def level(self, heights: Array, volume: float, guess: Array) -> Array:
        """The level above which each group has this volume, or zero if it has less in all.

        Newton's method is exact once the same columns stay above. From the last iteration's level
        that takes a step or two, which is faster than sorting.
        """
        level: Array = np.minimum(guess, self.largest(heights))
        above = heights >= self.spread(level)
        for _ in range(_MOST_NEWTON_STEPS):
            areas = above * self._areas
            level = np.maximum((self.total(areas * heights) - volume) / self.total(areas), 0.0)
            before, above = above, heights >= self.spread(level)
            if not np.count_nonzero(above != before):
                break
        return level


def _reciprocal(values: Array) -> Array:
    """Zero stays zero."""
    return np.asarray(np.divide(1.0, values, out=np.zeros_like(values), where=values > 0))
